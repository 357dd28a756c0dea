package statedir

import (
	"os"

	"golang.org/x/sys/unix"
)

func placeOf(file *os.File) (place, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(file.Fd()), &stat)
	boot, _ := unix.Sysctl("kern.bootsessionuuid") // Without it there is no proof.
	return place{Boot: boot, Device: uint64(stat.Dev), Inode: stat.Ino}, err
}
