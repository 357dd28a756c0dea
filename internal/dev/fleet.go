package dev

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/dev/child"
)

// fleet runs this program's other commands as child processes, as an operator would.
type fleet struct {
	self        string // this program
	dir         *folder
	settings    *settings
	endpoint    string
	databaseURL string
	env         []string

	replicas  []*replica
	witnesses witnessList // empty unless dev chose them
	checks    sync.WaitGroup
}

type replica struct {
	id      string
	addrs   []string // --listen, then each gateway's
	log     string
	process *child.Process
	ready   atomic.Bool
}

func (r *replica) url() string { return "http://" + r.addrs[0] }

// newFleet gives n replicas their addresses, which all must know before any starts.
func newFleet(dir *folder, s *settings, endpoint, databaseURL string, n int) (*fleet, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	f := &fleet{
		self: self, dir: dir, settings: s, endpoint: endpoint, databaseURL: databaseURL,
		env: append(inheritedEnv(), "LOCKSTEP_DATABASE_URL="+databaseURL, "LOCKSTEP_MASTER_KEY="+dir.state.MasterKey),
	}
	for i := range n {
		r := &replica{id: fmt.Sprintf("replica-%d", i+1)}
		for range 1 + len(s.gateways) {
			port, err := child.FreePort()
			if err != nil {
				return nil, err
			}
			r.addrs = append(r.addrs, fmt.Sprintf("127.0.0.1:%d", port))
		}
		f.replicas = append(f.replicas, r)
		if s.listWitnesses && n >= witnessCount && i < witnessCount {
			f.witnesses = append(f.witnesses, r.url())
		}
	}
	return f, nil
}

// start starts the replicas and waits until each is ready.
func (f *fleet) start(ctx context.Context) error {
	for _, r := range f.replicas {
		if err := f.startReplica(r); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for _, r := range f.replicas {
		if err := awaitReady(ctx, r.id, r.process, r.log, r.ready.Load); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleet) startReplica(r *replica) error {
	file, err := f.settings.render(r.addrs[1:])
	if err != nil {
		return err
	}
	if err := f.dir.write(r.id+".toml", file); err != nil {
		return err
	}
	log, err := f.dir.createLog(r.id + ".log")
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(f.self, "serve", "--listen", r.addrs[0], "--config", f.dir.path(r.id+".toml"))
	cmd.Env = append(slices.Clone(f.env), "LOCKSTEP_REPLICA_ID="+r.id, "LOCKSTEP_ADVERTISE_URL="+r.url(),
		"LOCKSTEP_STATE_DIR="+f.dir.path(r.id), "LOCKSTEP_SHUTDOWN_DRAIN_SECONDS=3")
	cmd.Env = append(cmd.Env, f.settings.witnessVariables(f.witnesses)...)
	cmd.Stdout, cmd.Stderr, r.log = log, log, log.Name()
	if r.process, err = child.Start(cmd); err != nil {
		return err
	}
	f.checks.Go(r.checkReadiness)
	return nil
}

// checkReadiness keeps r.ready current until the process exits.
func (r *replica) checkReadiness() {
	client := &http.Client{Transport: new(http.Transport), Timeout: time.Second}
	defer client.CloseIdleConnections()
	defer r.ready.Store(false)
	for {
		response, err := client.Get(r.url() + "/readyz")
		if err == nil {
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
		r.ready.Store(err == nil && response.StatusCode == http.StatusOK)
		select {
		case <-r.process.Done():
			return
		case <-time.After(200 * time.Millisecond):
		}
	}
}

// backends returns the listener with the given index in addrs of every replica.
func (f *fleet) backends(listener int) []backend {
	backends := make([]backend, len(f.replicas))
	for i, r := range f.replicas {
		backends[i] = backend{addr: r.addrs[listener], ready: &r.ready}
	}
	return backends
}

func (f *fleet) liveURLs() (urls []string) {
	for _, r := range f.replicas {
		if r.process.Running() {
			urls = append(urls, r.url())
		}
	}
	return urls
}

// patience is how long dev waits for what takes the replicas a few heartbeats.
func (f *fleet) patience() time.Duration {
	return min(15*time.Second+f.settings.fanout.Lease.Duration(), startTimeout)
}

// awaitRejoin gives the replicas time to find a restarted Postgres, so that the
// user's next write is not refused. One that is paused never does.
func (f *fleet) awaitRejoin(ctx context.Context) {
	poll(ctx, f.patience(), func() (rejoined bool) {
		var b pgx.Batch
		b.Queue(`
			SELECT $1::text[] <@ array_agg(address) IS TRUE FROM lockstep.roster JOIN lockstep.current_epoch ON epoch = token
			WHERE applied IS NOT NULL`, f.liveURLs()).QueryRow(func(row pgx.Row) error { return row.Scan(&rejoined) })
		return send(ctx, f.databaseURL, &b) == nil && rejoined
	})
}

func (f *fleet) probe(ctx context.Context, i info, out io.Writer) error {
	// After a restart of Postgres the first confirmation waits out one lease.
	// Let that pass here, so that the probe shows the usual times.
	if err := f.run(ctx, i.variables(), io.Discard, "cache", "confirm"); err != nil {
		return err
	}
	fmt.Fprintln(out)
	return f.run(ctx, i.variables(), out, "probe")
}

func (f *fleet) stop() {
	var stopping sync.WaitGroup
	for _, r := range f.replicas {
		if r.process != nil {
			stopping.Go(func() { r.process.Stop(syscall.SIGTERM, 10*time.Second) })
		}
	}
	stopping.Wait()
	f.checks.Wait()
	// For whatever uses the database next. If this fails, the next run sees to it.
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = f.witnesses.forget(ctx, f.databaseURL, time.Now())
}

func (f *fleet) run(ctx context.Context, env []string, stdout io.Writer, args ...string) error {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, f.self, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = slices.Concat(f.env, env), stdout, &stderr
	p, err := child.Start(cmd)
	if err == nil {
		err = p.Wait()
	}
	if err != nil {
		cause := strings.TrimPrefix(strings.TrimSpace(stderr.String()), "lockstep: ")
		return fmt.Errorf("`lockstep %s`: %s", strings.Join(args, " "), cmp.Or(cause, err.Error()))
	}
	return nil
}
