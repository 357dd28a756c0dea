//go:build unix

package faults

import (
	"context"
	"errors"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
)

const revokedInOutage = "a revocation in an outage, whose replica dies"

func killAll(t *trial) {
	for _, r := range t.replicas {
		t.countHits(r.process.Load())
	}
	for _, r := range t.replicas {
		t.end(r.process.Load(), syscall.SIGKILL)
	}
	for _, r := range t.replicas {
		t.launch(r, launch{})
	}
	t.strike()
}

// revokeInOutage revokes the canary's tokens through the witnesses, and kills the replica that
// took them. Postgres must have them once no replica holds a notice.
func revokeInOutage(t *trial) {
	t.awaitWitnesses(fanout.WitnessReady)
	t.countHits(t.victim.process.Load())
	heal := t.cutOff(t.replicas...)
	t.allOnVouches.Store(true)
	var (
		revoking sync.WaitGroup
		revoked  = make(chan *probe, len(t.canary.subjects))
	)
	for _, s := range t.canary.subjects {
		if p := s.current()[0]; strings.HasPrefix(p.register, "token/") || strings.HasPrefix(p.register, oidcPrefix) {
			revoking.Go(func() {
				if s.change(t.t.Context(), t.victim.process.Load()) == nil { // A busy machine may cost it its vouches.
					revoked <- p
					for _, asked := range t.processes() {
						t.ask(t.t.Context(), asked, p)
					}
				}
			})
		}
	}
	revoking.Wait()
	close(revoked)
	t.allOnVouches.Store(false)
	t.end(t.victim.process.Load(), syscall.SIGKILL)
	time.Sleep(t.linger)
	heal()
	t.repaired = t.now()
	for _, r := range without(t.replicas, t.victim) {
		t.eventually(r.name+" has stored its notices", func(ctx context.Context) error {
			self, err := r.process.Load().status(ctx)
			if err == nil && (self.Notices > 0 || self.LeaseLeft == 0) {
				err = errors.New("it has not")
			}
			return err
		})
	}
	for p := range revoked {
		w := write{t.since(t.now()), p.register, refused, fromNotice, "a replica"}
		t.add(func(h *history) { h.writes = append(h.writes, w) })
	}
	t.launch(t.victim, launch{})
}
