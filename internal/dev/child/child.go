// Package child runs servers as child processes that do not outlive their parent.
package child

import (
	"os"
	"os/exec"
	"runtime"
	"time"
)

// Process is a started child.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error
}

// Start starts cmd in a process group of its own, so that Ctrl-C reaches only
// the parent, which can then stop its children in order. On Linux the child
// gets SIGQUIT if the parent dies without doing so: Postgres and Go programs
// both exit at once on it.
func Start(cmd *exec.Cmd) (*Process, error) {
	detach(cmd)
	p := &Process{cmd: cmd, done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux takes the thread that forked for the parent, so keep it alive.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// PID is the child's process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Done is closed when the child has exited.
func (p *Process) Done() <-chan struct{} { return p.done }

// Running reports whether the child has not exited.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Wait waits for the child to exit and returns what exec.Cmd.Wait returned.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Stop sends sig and waits for the child to exit. It kills a child that takes
// longer than grace, and any child on a system without signals.
func (p *Process) Stop(sig os.Signal, grace time.Duration) {
	if p.cmd.Process.Signal(sig) == nil {
		select {
		case <-p.done:
			return
		case <-time.After(grace):
		}
	}
	_ = p.cmd.Process.Kill() // fails only if it has exited already
	<-p.done
}
