//go:build unix

package faults

import (
	"context"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const allCutOff = "outage: every link to Postgres"

// leeway is the longest that a reply may take on a machine that has not stalled.
func leeway() time.Duration { return shortLease / 5 }

var outageFaults = []fault{
	{allCutOff, func(t *trial) {
		var heal func()
		t.outage(func() { heal = t.cutOff(t.replicas...) }, func() { heal() }, nil)
	}},
	{"outage past the TTL: Postgres stops and starts", func(t *trial) {
		t.vary(launch{ttl: ttlLeases * shortLease})
		t.outage(func() { t.primary.Stop(t.t) }, func() { t.primary.Start(t.t) }, nil)
	}},
	{"outage past the TTL: a witness dies, a standby is promoted", func(t *trial) {
		t.vary(launch{ttl: ttlLeases * shortLease})
		kill, promote := t.lagStandby()
		t.outage(kill, promote, t.listedBystander())
	}},
}

// outage takes Postgres from every replica for longer than the short TTL, and kills
// dying meanwhile, unless that is nil. docs/faults.md defines the window.
func (t *trial) outage(takeAway, bringBack func(), dying *replica) {
	t.awaitWitnesses(fanout.WitnessReady) // or the first write would wait for an earlier fault
	o := outage{kind: t.kind}
	var survivors []*process
	for _, r := range without(t.replicas, dying) {
		survivors = append(survivors, r.process.Load())
	}
	if dying != nil {
		t.countHits(dying.process.Load())
	}
	firstStall := t.watchForStalls(survivors)
	warming := t.now()
	for _, p := range survivors {
		t.ask(t.t.Context(), p, t.probes()...)
	}
	leasesEnd := t.earliestLeaseEnd(survivors)
	o.warmUp = t.since(warming)

	takeAway()
	o.start = t.now()
	sample := t.startSample(survivors)
	time.Sleep(t.linger)
	if dying != nil {
		t.end(dying.process.Load(), syscall.SIGKILL)
	}
	time.Sleep(ttlLeases*shortLease - leeway())
	sample.stop()
	time.Sleep(leeway())
	o.served = int(sample.served.Load()) // A reply that has waited for Postgres does not count.
	bringBack()
	o.end = t.now()
	t.repaired, o.firstWrite = o.end, t.firstConfirmedWrite()-o.end

	gracesEnd := leasesEnd + (graceLeases-1)*shortLease*5/6 // A replica uses five sixths of each.
	leased := leasesEnd-o.warmUp.end > shortLease/2
	if end := min(t.now(), firstStall(), gracesEnd); t.witnesses && leased && o.start < end {
		o.window = span{o.start, end}
		for _, p := range survivors {
			o.survivors = append(o.survivors, &p.source)
		}
	}
	sample.requests.Wait()
	o.sampled = sample.sent
	t.add(func(h *history) { h.outages = append(h.outages, o) })
	if dying != nil {
		t.launch(dying, launch{})
	}
}

// earliestLeaseEnd returns a moment until which all of the processes hold their leases.
func (t *trial) earliestLeaseEnd(processes []*process) moment {
	end := never
	for _, p := range processes {
		t.eventually(p.name+" gives its status", func(ctx context.Context) error {
			asked := t.now()
			self, err := p.status(ctx)
			if err == nil {
				end = min(end, asked+self.LeaseLeft)
			}
			return err
		})
	}
	return end
}

// firstConfirmedWrite changes the canary until a change is confirmed, and returns when that was.
func (t *trial) firstConfirmedWrite() (at moment) {
	policy := t.canary.subjects[0]
	register := policy.current()[0].register
	for at == 0 {
		t.change(policy)
		t.add(func(h *history) {
			for _, w := range slices.Backward(h.writes) {
				if w.register == register {
					if w.outcome == confirmed {
						at = w.end
					}
					break
				}
			}
		})
	}
	return at
}

// A sample is requests sent at a fixed rate, unlike the readers', whom a 503 slows down.
type sample struct {
	stop     context.CancelFunc
	requests sync.WaitGroup
	sent     int
	served   atomic.Int64
}

func (t *trial) startSample(processes []*process) *sample {
	ctx, stop := context.WithCancel(t.t.Context())
	s, random := &sample{stop: stop}, rand.New(rand.NewPCG(uint64(t.dice), 1))
	s.requests.Go(func() {
		for wait.For(ctx, 10*time.Millisecond) {
			subject := t.subjects[random.IntN(len(t.subjects))]
			if probes := subject.current(); len(probes) > 0 && !subject.spent.Load() {
				s.sent++
				p := processes[s.sent%len(processes)]
				s.requests.Go(func() { s.served.Add(int64(t.ask(t.t.Context(), p, probes[0]))) })
			}
		}
	})
	return s
}

// watchForStalls times the processes, Postgres and the test itself. An overloaded
// machine is a fault of its own, under which a vouch or a reconnect may come too late.
func (t *trial) watchForStalls(processes []*process) (stop func() (firstStall moment)) {
	every := shortLease / 10
	// Only the time counts: a refusal is as good as an answer.
	pulses := []func(context.Context){func(ctx context.Context) {
		if conn, err := pgx.Connect(ctx, t.url); err == nil {
			_, _ = conn.Exec(ctx, `SELECT FROM lockstep.current_epoch e, lockstep.leaseholders(e)`) // about the work of a reconnect
			conn.Close(ctx)
		}
	}}
	for _, p := range processes {
		pulses = append(pulses, func(ctx context.Context) { _, _, _ = p.client.Send(ctx, http.MethodGet, "/healthz", nil) })
	}
	ctx, cancel := context.WithCancel(t.t.Context())
	var watchers sync.WaitGroup
	soundUntil := make([]moment, len(pulses))
	for i, pulse := range pulses {
		soundUntil[i] = t.now()
		watchers.Go(func() {
			for more := true; more; {
				more = wait.For(ctx, every)
				pulse(ctx)
				now := t.now()
				if now-soundUntil[i] > every+leeway() {
					return
				}
				soundUntil[i] = now
			}
		})
	}
	return func() moment {
		cancel()
		watchers.Wait()
		return slices.Min(soundUntil)
	}
}
