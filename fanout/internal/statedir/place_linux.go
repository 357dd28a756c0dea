package statedir

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// placeOf knows a machine by its id together with its network cards, since a cloned disk has
// the same id. A container has neither, and so knows only its host's boot.
func placeOf(file *os.File) (place, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(file.Fd()), &stat)
	p := place{Boot: line("/proc/sys/kernel/random/boot_id"), Device: stat.Dev, Inode: stat.Ino}

	var addresses []string
	cards, _ := filepath.Glob("/sys/class/net/*/device") // The pattern is well-formed.
	for _, card := range cards {
		if address := line(filepath.Join(filepath.Dir(card), "address")); address != "" {
			addresses = append(addresses, address)
		}
	}
	if id := line("/etc/machine-id"); id != "" && addresses != nil {
		p.Machine = id + " " + strings.Join(addresses, " ")
	}
	return p, err
}

// line is empty for a file that cannot be read.
func line(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSpace(string(text))
}
