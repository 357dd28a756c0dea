package dev

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/lockstep-cache/lockstep/internal/base/filelock"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
)

// The files of a dev folder.
const (
	lockFile     = "dev.lock"
	stateFile    = "dev-state.json"
	infoFile     = "dev.json"
	envFile      = "env"
	postgresHome = "postgres"
	postgresLog  = "postgres.log"
)

// folder is a dev folder that this process has locked.
type folder struct {
	dir   string
	lock  *os.File
	state state
}

// state is what must survive between runs for the data to stay usable.
type state struct {
	MasterKey        string `json:"master_key"`
	PostgresPassword string `json:"postgres_password"`
	// Credentials are those of each database that dev has set up, by default account.
	Credentials map[string]admin.Installation `json:"credentials"`
	// Witnesses are those of the latest run on each of them.
	Witnesses map[string]witnessList `json:"witnesses,omitempty"`
}

func openFolder(dir string) (_ *folder, err error) {
	if dir == "" {
		return nil, errors.New("--dir must not be empty")
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("--dir: %w", err)
	}
	f := &folder{dir: dir}
	if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
		// The folder will hold secrets, and is usually inside a checkout.
		if err := os.WriteFile(f.path(".gitignore"), []byte("*\n"), 0o600); err != nil {
			return nil, fmt.Errorf("--dir: %w", err)
		}
	}
	if f.lock, err = os.OpenFile(f.path(lockFile), os.O_CREATE|os.O_RDWR, 0o600); err != nil {
		return nil, fmt.Errorf("--dir: %w", err)
	}
	defer func() {
		if err != nil {
			f.close()
		}
	}()
	if err := filelock.Try(f.lock); errors.Is(err, filelock.ErrLocked) {
		return nil, fmt.Errorf("another `lockstep dev` is already running in %s; stop it, or choose another --dir and --port", dir)
	} else if err != nil {
		return nil, fmt.Errorf("lock %s: %w", f.lock.Name(), err)
	}
	if err := f.load(); err != nil {
		return nil, err
	}
	if f.state.Witnesses == nil {
		f.state.Witnesses = map[string]witnessList{}
	}
	f.withdraw() // after a run that was killed
	return f, nil
}

func (f *folder) load() error {
	text, err := os.ReadFile(f.path(stateFile))
	if errors.Is(err, fs.ErrNotExist) {
		return f.create()
	}
	if err != nil {
		return err
	}
	if json.Unmarshal(text, &f.state) != nil || f.state.MasterKey == "" || f.state.Credentials == nil {
		return fmt.Errorf("%s is damaged; remove %s to start afresh", f.path(stateFile), f.dir)
	}
	return nil
}

func (f *folder) create() error {
	for _, name := range []string{envFile, infoFile, postgresHome} {
		if _, err := os.Lstat(f.path(name)); err == nil {
			return fmt.Errorf("%s is in the way, and without %s it is not dev's to replace; choose another --dir", f.path(name), stateFile)
		}
	}
	f.state = state{MasterKey: seal.GenerateKey(), PostgresPassword: rand.Text(), Credentials: map[string]admin.Installation{}}
	return f.save()
}

func (f *folder) save() error { return f.writeJSON(stateFile, f.state) }

func (f *folder) close() { f.lock.Close() }

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

// publish announces a ready fleet. Scripts wait for dev.json, so it comes last.
func (f *folder) publish(i info) error {
	if err := f.write(envFile, i.script()); err != nil {
		return err
	}
	return f.writeJSON(infoFile, i)
}

func (f *folder) withdraw() {
	os.Remove(f.path(infoFile))
	os.Remove(f.path(envFile))
}

func (f *folder) writeJSON(name string, value any) error {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return f.write(name, append(text, '\n'))
}

// write replaces a file atomically with one that only its owner can read.
func (f *folder) write(name string, content []byte) error {
	temp, err := os.CreateTemp(f.dir, name+".*.tmp")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.Write(content)
	if err := errors.Join(err, temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), f.path(name))
}

func (f *folder) createLog(name string) (*os.File, error) {
	return os.OpenFile(f.path(name), os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
}
