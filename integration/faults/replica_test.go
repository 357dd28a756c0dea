//go:build unix

package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/dev/child"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A replica is a place in the fleet, which one process after another fills.
type replica struct {
	name           string
	stateDir       string          // of its next process
	link, listener *faultlink.Link // to Postgres: one for notifications, and link for all else
	process        atomic.Pointer[process]
	// former is a process that has been replaced, for as long as it lives.
	former atomic.Pointer[process]

	url     string                          // where other replicas reach it
	inbound atomic.Pointer[map[string]wire] // by the asker's name; nil when all are sound
}

// connect gives the replica's next process links of its own.
func (f *fleet) connect(r *replica) {
	r.link, r.listener = faultlink.New(f.t, f.url), faultlink.New(f.t, f.url)
}

// processes returns every process that may be answering.
func (f *fleet) processes() (all []*process) {
	for _, r := range f.replicas {
		all = append(all, r.process.Load())
		if p := r.former.Load(); p != nil {
			all = append(all, p)
		}
	}
	return all
}

// both applies a fault to all of the replica's connections.
func (r *replica) both(fault func(*faultlink.Link)) {
	fault(r.link)
	fault(r.listener)
}

// A process is one run of `lockstep serve`. Each has a port of its own, so an
// answer is never put down to a predecessor with another lease.
type process struct {
	*child.Process
	source
	launch
	address, proxyAddress string
	// wanted ends just before the process is stopped, so that no stream holds it up.
	wanted  context.Context
	dismiss context.CancelFunc
	client  client.Client
	idle    chan *line
	replies atomic.Int64 // to reads, 503s included
	hits    int          // as last counted
}

// launch holds the settings in which a process may differ from the usual.
type launch struct {
	lease, ttl time.Duration
	url        string // to use for every connection, in place of the links
	pooled     bool   // url leads to a pooler
}

// launch starts a process, and does not wait for it to serve.
func (f *fleet) launch(r *replica, l launch) {
	l.lease = cmp.Or(l.lease, shortLease)
	p := &process{source: source{r.name, l.lease}, launch: l, address: program.FreeAddress(f.t), idle: make(chan *line, 16)}
	p.client = f.operator.At("http://" + p.address)
	p.proxyAddress = program.FreeAddress(f.t)
	p.wanted, p.dismiss = context.WithCancel(f.working)
	config := gatewayConfig + f.proxyConfig(p.proxyAddress) + f.oidcConfig()
	binary := f.binary.With(
		"LOCKSTEP_CONFIG="+must.Write(f.t, filepath.Join(f.t.TempDir(), "lockstep.toml"), config),
		"LOCKSTEP_REPLICA_ID="+r.name, "LOCKSTEP_STATE_DIR="+r.stateDir,
		// With more, reconnecting after a fault can swamp a Postgres that is short of CPU.
		"LOCKSTEP_DATABASE_URL="+cmp.Or(l.url, r.link.URL())+"&pool_max_conns=4",
		"LOCKSTEP_LISTEN_DATABASE_URL="+cmp.Or(l.url, r.listener.URL()),
		cacheSetting("FANOUT_LEASE", l.lease),
	)
	if l.ttl > 0 {
		binary = binary.With(cacheSetting("TTL", l.ttl), cacheSetting("SOFT_TTL", l.ttl/4), cacheSetting("NEGATIVE_TTL", l.ttl))
	}
	if f.witnesses {
		p.limit = max(graceLeases*shortLease, witnesslist.MinGraceLeases*l.lease)
		var urls []string
		for _, w := range f.listed() {
			urls = append(urls, w.url)
		}
		binary = binary.With("LOCKSTEP_ADVERTISE_URL="+r.url, "LOCKSTEP_AUTH_CACHE_FANOUT_WITNESSES="+strings.Join(urls, ","), cacheSetting("FANOUT_GRACE", p.limit))
	}
	p.Process = f.startLogged(r.name, binary.Command("serve", "--listen", p.address))
	r.process.Store(p)
}

func cacheSetting(name string, d time.Duration) string {
	return fmt.Sprintf("LOCKSTEP_AUTH_CACHE_%s_SECONDS=%v", name, d.Seconds())
}

// listed returns the witnesses, or in a fleet without any the replicas that would be.
func (f *fleet) listed() []*replica { return without(f.replicas, f.outsider) }

func without(all []*replica, some ...*replica) []*replica {
	return slices.DeleteFunc(slices.Clone(all), func(r *replica) bool { return slices.Contains(some, r) })
}

// stop ends the replica's process with sig.
func (f *fleet) stop(r *replica, sig syscall.Signal) {
	f.countHits(r.process.Load())
	f.end(r.process.Load(), sig)
}

// end needs no Postgres, and leaves the hits since countHits uncounted.
func (f *fleet) end(p *process, sig syscall.Signal) {
	p.dismiss()
	p.Stop(sig, patience)
	p.hangUp()
	if err := p.Wait(); sig == syscall.SIGTERM && err != nil {
		f.t.Errorf("%s did not exit cleanly after SIGTERM: %v", p.name, err)
	}
}

// relaunch replaces the replica's process as a rolling restart would.
func (f *fleet) relaunch(r *replica, l launch) {
	f.stop(r, syscall.SIGTERM)
	f.launch(r, l)
	f.awaitHealth()
}

// countHits adds a process's hits so far to the history. A read that left
// memory missed at least one cache, so replies less misses is a lower bound.
func (f *fleet) countHits(p *process) {
	f.eventually(p.name+" gives its counters", func(ctx context.Context) error {
		hits := int(p.replies.Load())
		m, err := client.Get[admin.CacheMetrics](ctx, p.client, "/management/auth-cache-metrics")
		if err != nil {
			return err
		}
		hits -= int(m.Credential.Misses)
		for _, stats := range m.Authz {
			hits -= int(stats.Misses)
		}
		f.add(func(h *history) { h.hits += max(hits-p.hits, 0) })
		p.hits = max(hits, p.hits)
		return nil
	})
}

// awaitHealth waits until every replica holds its lease and has confirmed, and
// then until each hears notifications and has its witnesses. It returns when the first was true.
func (f *fleet) awaitHealth() (serving moment) {
	f.t.Helper()
	f.awaitAll(f.serving)
	serving = f.now()
	f.awaitAll(listening)
	f.awaitWitnesses(fanout.WitnessReady, fanout.WitnessSettling)
	return serving
}

// awaitWitnesses waits until every replica has a grace, and finds each witness in one of the states.
func (f *fleet) awaitWitnesses(states ...fanout.WitnessState) {
	f.t.Helper()
	if !f.witnesses {
		return
	}
	f.awaitAll(func(ctx context.Context, p *process) error {
		self, err := p.status(ctx)
		if err != nil {
			return err
		}
		for _, w := range self.Quorum.Witnesses {
			if !slices.Contains(states, w.State) {
				wait.For(ctx, 40*time.Millisecond) // This can take a grace.
				return fmt.Errorf("%s reports %+v: %s", p.name, w, self.WitnessProblem)
			}
		}
		return nil
	})
}

func (f *fleet) awaitAll(check func(context.Context, *process) error) {
	f.t.Helper()
	var all errgroup.Group
	for _, r := range f.replicas {
		all.Go(func() error {
			p := r.process.Load()
			ctx, cancel := context.WithCancel(f.t.Context())
			defer cancel()
			return retry(ctx, func(ctx context.Context) error {
				select {
				case <-p.Done():
					cancel()
					return fmt.Errorf("%s exited (%w); its log ends:\n%s", r.name, p.Wait(), f.logTail(r.name))
				default:
					return check(ctx, p)
				}
			})
		})
	}
	if err := all.Wait(); err != nil {
		f.t.Fatalf("at %v, the fleet did not recover: %v", f.now(), err)
	}
}

func (f *fleet) serving(ctx context.Context, p *process) error {
	self, err := p.status(ctx)
	if err != nil {
		return err
	}
	if !self.Leased || self.SyncError != "" {
		return fmt.Errorf("%s reports %+v", p.name, self)
	}
	return f.confirm(ctx, p)
}

func (f *fleet) confirm(ctx context.Context, p *process) error {
	start := f.now()
	reply, err := client.Call[admin.Confirmation](ctx, p.client, http.MethodPost, "/management/cache/confirm", ops.None{})
	if err != nil || !reply.Confirmed {
		return errors.Join(errors.New(p.name+" does not confirm"), err)
	}
	call := f.since(start)
	f.add(func(h *history) { h.confirms = append(h.confirms, call) })
	return nil
}

func listening(ctx context.Context, p *process) error {
	self, err := p.status(ctx)
	if err == nil && self.Listener != fanout.ListenerListening && !p.pooled {
		err = fmt.Errorf("%s's listener is %s: %s", p.name, self.Listener, self.ListenerCause)
	}
	return err
}

func (p *process) status(ctx context.Context) (fanout.Status, error) {
	cluster, err := client.Get[admin.Cluster](ctx, p.client, "/management/cluster")
	return cluster.Self, err
}
