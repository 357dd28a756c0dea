package statedir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

func (d *Dir) noticePath(notice []byte) string {
	return filepath.Join(filepath.Dir(d.file.Name()), fmt.Sprintf("%.16x.notice", sha256.Sum256(notice)))
}

// SaveNotice keeps a notice for the node's successors.
func (d *Dir) SaveNotice(notice []byte) error {
	if err := os.MkdirAll(filepath.Dir(d.file.Name()), 0o700); err != nil { // It may have been cleaned away.
		return err
	}
	file, err := os.OpenFile(d.noticePath(notice), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(notice)
	return errors.Join(err, file.Sync(), file.Close())
}

// RemoveNotice undoes SaveNotice.
func (d *Dir) RemoveNotice(notice []byte) error { return os.Remove(d.noticePath(notice)) }

// Notices returns those that are saved. It leaves out a file that was not written to its end.
func (d *Dir) Notices() (notices [][]byte, _ error) {
	folder := os.DirFS(filepath.Dir(d.file.Name()))
	names, _ := fs.Glob(folder, "*.notice") // The pattern is well-formed.
	for _, name := range names {
		notice, err := fs.ReadFile(folder, name)
		if err != nil {
			return nil, err
		}
		if filepath.Base(d.noticePath(notice)) == name {
			notices = append(notices, notice)
		}
	}
	return notices, nil
}
