// Package statedir lets a node prove that the nodes before it in a folder are dead, and keeps
// the notices that they had yet to store.
//
// A node locks one file of the folder for as long as it may serve, and writes there its
// instance and the file's place. Its successor knows that it is dead if:
//
//   - it wrote so itself, after it had stopped serving; or
//   - the successor has the lock on that very file, on the same machine.
//
// The lock alone proves nothing, since a copy of the file can be locked while the
// original's holder lives.
package statedir

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/filelock"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// lockPatience is for a predecessor that has been killed, and has yet to go.
	lockPatience = 5 * time.Second
	// maxDead is how many are remembered. A node may itself die before it has told Postgres of them.
	maxDead = 64
)

// A Dir is a folder whose lock this process holds.
type Dir struct {
	file *os.File
	record
}

type record struct {
	Holder int64   `json:"holder,omitempty"`
	Place  place   `json:"place"`
	Dead   []int64 `json:"dead"`
}

// A place tells a file from every copy of it. An empty text is unknown.
type place struct {
	// Boot names one run of a kernel, and Machine the hardware that it runs on.
	Boot    string `json:"boot"`
	Machine string `json:"machine"`
	Device  uint64 `json:"device"`
	Inode   uint64 `json:"inode"`
}

func (p place) is(q place) bool {
	return p.Device == q.Device && p.Inode == q.Inode && (p.Boot != "" && p.Boot == q.Boot || p.Machine != "" && p.Machine == q.Machine)
}

// Open makes the folder if it is missing, takes its lock and names instance as the holder.
func Open(ctx context.Context, path string, instance int64) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(path, "node.lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	d := &Dir{file: file}
	if err = d.lock(ctx); err == nil {
		err = d.takeOver(instance)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return d, nil
}

func (d *Dir) lock(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	for {
		if err := filelock.Try(d.file); !errors.Is(err, filelock.ErrLocked) {
			return err
		}
		if !wait.For(ctx, 20*time.Millisecond) {
			return fmt.Errorf("a running process holds %s; each replica needs a folder of its own", d.file.Name())
		}
	}
}

func (d *Dir) takeOver(instance int64) error {
	here, err := placeOf(d.file)
	if err != nil {
		return err
	}
	var last record
	if json.NewDecoder(io.LimitReader(d.file, 1<<16)).Decode(&last) == nil { // A new or torn file proves nothing.
		d.record = last
	}
	if d.Place.is(here) {
		d.bury()
	}
	d.Holder, d.Place = instance, here
	return d.save()
}

func (r *record) bury() {
	if r.Holder != 0 {
		r.Dead = append(r.Dead[max(len(r.Dead)+1-maxDead, 0):], r.Holder)
	}
	r.Holder = 0
}

// save writes in place, since a file that took this one's name would not be the locked one.
func (d *Dir) save() error {
	text, err := json.Marshal(d.record)
	if err == nil {
		_, err = d.file.WriteAt(text, 0)
	}
	if err != nil {
		return err
	}
	return errors.Join(d.file.Truncate(int64(len(text))), d.file.Sync())
}

// Predecessors returns the instances that are known to be dead.
func (d *Dir) Predecessors() []int64 { return d.Dead }

// Close declares the holder dead and gives up the lock. Call it only once the node has
// stopped serving and vouching for good.
func (d *Dir) Close() error {
	d.bury()
	return errors.Join(d.save(), d.file.Close())
}
