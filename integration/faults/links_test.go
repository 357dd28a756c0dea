//go:build unix

package faults

import (
	"context"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const linkCut, pooled = "link cut", "transaction-mode PgBouncer"

var linkFaults = []fault{
	{linkCut, breakLink((*faultlink.Link).Cut)},
	{"link black-holed", breakLink((*faultlink.Link).BlackHole)},
	{"link one-way, to Postgres", breakLink(onlyToPostgres)},
	{"link one-way, from Postgres", breakLink(onlyFromPostgres)},
	{"link slow", slowLink},
	{"listener alone", breakListener},
	{pooled, throughPgBouncer},
}

func onlyToPostgres(l *faultlink.Link)   { l.OneWay(faultlink.ToServer) }
func onlyFromPostgres(l *faultlink.Link) { l.OneWay(faultlink.ToClient) }

// cutOff parts each replica from Postgres in one way or another.
func (t *trial) cutOff(replicas ...*replica) (heal func()) {
	var links []*faultlink.Link
	for _, r := range replicas {
		r.both(oneOf(t, (*faultlink.Link).Cut, (*faultlink.Link).BlackHole, onlyToPostgres, onlyFromPostgres))
		links = append(links, r.link, r.listener)
	}
	return func() {
		for _, l := range links {
			l.Heal()
		}
	}
}

func breakLink(how func(*faultlink.Link)) func(*trial) {
	return func(t *trial) {
		t.victim.both(how)
		t.overlap()
		t.strikePastLease()
		t.victim.both((*faultlink.Link).Heal)
	}
}

// slowLink picks a delay under which the lease holds, barely holds or lapses.
func slowLink(t *trial) {
	delay := []time.Duration{shortLease / 40, shortLease / 10, shortLease / 5}[t.dice%3]
	t.victim.both(func(l *faultlink.Link) { l.Slow(delay) })
	t.overlap()
	t.strikePastLease()
	t.victim.both((*faultlink.Link).Heal)
}

func breakListener(t *trial) {
	listener := t.victim.listener
	[]func(){listener.Cut, listener.BlackHole}[t.dice%2]()
	t.overlap()
	t.strikePastLease()
	listener.Heal()
}

// throughPgBouncer moves all of a replica's connections behind the pooler, where
// LISTEN succeeds and delivers nothing. The repair is a restart without it.
func throughPgBouncer(t *trial) {
	url, stop := pgtest.PgBouncer(t.t, t.primary.URL(t.t, t.url))
	defer stop()
	t.relaunch(t.victim, launch{url: url, pooled: true})
	t.askCanaries()
	t.strikePastLease()
	t.eventually("the replica blames the pooler", func(ctx context.Context) error {
		self, err := t.victim.process.Load().status(ctx)
		if err == nil && (self.Listener == fanout.ListenerListening || !strings.Contains(self.ListenerCause, "PgBouncer")) {
			err = fmt.Errorf("its listener is %s: %s", self.Listener, self.ListenerCause)
		}
		return err
	})
	t.askCanaries()
	t.stop(t.victim, syscall.SIGTERM)
	t.launch(t.victim, launch{})
}
