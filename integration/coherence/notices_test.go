package coherence

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// A keeper takes a notice for the id of a key to delete.
type keeper struct {
	denied  sync.Map
	stalled atomic.Bool            // it fails to store
	instead atomic.Pointer[func()] // runs once, in place of the deletion
}

func (k *keeper) Enforce(notice []byte) (func(), error) {
	if len(notice) != 1 {
		return nil, errors.New("that is no key")
	}
	k.denied.Store(string(notice), true)
	return func() { k.denied.Delete(string(notice)) }, nil
}

func (k *keeper) Store(ctx context.Context, n *fanout.Node, notice []byte) (fanout.Write, error) {
	instead := k.instead.Swap(nil)
	if instead == nil && k.stalled.Load() {
		return fanout.Write{}, errors.New("not yet")
	}
	tx, err := n.BeginSnapshot(ctx)
	if err != nil {
		return fanout.Write{}, err
	}
	write, err := n.Commit(ctx, tx)
	if err != nil {
		return write, errors.Join(err, tx.Rollback(ctx))
	}
	if instead != nil {
		(*instead)()
		return write, nil
	}
	return write, n.QueryRow(ctx, `WITH gone AS (DELETE FROM keys WHERE id = $1) SELECT`, string(notice)).Scan()
}

// wantRefused is wantDropped for a replica that may have a notice instead.
func (p *panel) wantRefused(r *replica) {
	p.Helper()
	if _, denied := p.keepers[r.Status().ID].denied.Load("a"); !denied {
		r.wantDropped("a")
	}
}

func (r *replica) announce(wantUnreached string) {
	r.f.Helper()
	unreached, err := r.Announce(r.f.Context(), []byte("a"))
	must.OK(r.f, err)
	must.Equal(r.f, "the unreached", strings.Join(unreached, " "), wantUnreached)
}

// knownReader starts a reader, and returns once every witness has seen it in the roster.
func (p *panel) knownReader() *replica {
	r := p.reader()
	for range 2 { // The second heartbeat from now follows a whole renewal.
		pgtest.Until(p, p.db, `min(sent_at) > $1 FROM lockstep.beat`, pgtest.Value[time.Time](p, p.db, `SELECT clock_timestamp()`))
	}
	return r
}

func TestANoticeOutlivesItsAnnouncer(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.knownReader()
	all := append(p.witnesses, r)
	p.cut(all...)
	r.announce("")
	for _, each := range all {
		p.wantRefused(each)
		each.want("b", "old")
		must.Equal(t, "notices", each.Status().Notices, 1)
	}
	_ = r.Close()

	for _, w := range p.witnesses {
		w.link.Heal()
	}
	for _, w := range p.witnesses {
		must.Within(t, patience, "the notice is lifted", func() bool { return w.Status().Notices == 0 })
		w.want("a", revoked)
	}
}

func TestANoticeOutlivesTheFleetInItsFolders(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	p.cut(p.witnesses...)
	p.announceFrom(0)
	p.crash()
	cfg := p.config("successor", "")
	cfg.StateDir = p.folders["w1"]
	p.keepers["successor"].stalled.Store(true)
	r := p.startCold(p.db, cfg)
	must.Equal(t, "notices at the start", r.Status().Notices, 1)

	p.restart(false)
	p.keepers["successor"].stalled.Store(false)
	p.until(holdingUp + ` <> ''`)
	p.exec(`SELECT lockstep.declare_dead()`)
	must.Within(t, patience, "the notice is lifted", func() bool { return r.Status().Notices == 0 })
	r.want("a", revoked)
	left, err := filepath.Glob(cfg.StateDir + "/*.notice")
	must.OK(t, err)
	must.Equal(t, "files left", len(left), 0)
}

func TestANoticeReachesAReplicaThatHoldsALease(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	p.direct(fanout.Config{ID: "unlisted", Lease: brief.Lease})
	r := p.knownReader()
	p.keepers["reader"].stalled.Store(true)
	p.cut(p.witnesses...)
	p.witnesses[0].announce("unlisted")
	must.Equal(t, "the reader's notices", r.Status().Notices, 1)

	p.keepers["reader"].stalled.Store(false)
	p.until(`NOT EXISTS (SELECT FROM keys WHERE id = 'a')`)
}

func TestAnnouncingFailsRatherThanPromiseTooMuch(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	announce := func(r *replica, notice string) string {
		_, err := r.Announce(t.Context(), []byte(notice))
		return fmt.Sprint(err)
	}
	if _, err := p.writer().Announce(t.Context(), []byte("a")); !errors.Is(err, fanout.ErrNoWitnesses) {
		t.Errorf("without witnesses: %v", err)
	}
	must.Contain(t, announce(p.witnesses[0], "forged"), "that is no key")
	must.Contain(t, announce(p.witnesses[0], strings.Repeat("a", 5000)), "4096 bytes")

	// Two witnesses are replaced while they live, and vouch for each other out of sight.
	p.cut(p.witnesses[0], p.witnesses[1])
	for i := range 2 {
		for j := range 2 {
			p.route(fmt.Sprint("w", i), j, p.witnesses[j].Handler())
		}
		p.route(fmt.Sprint("w", i), 2, unreachable)
	}
	for i := range 2 {
		p.route("", i, p.successor(i).Handler())
		p.witnesses[2].awaitWitness(i, fanout.WitnessSettling)
	}
	must.Contain(t, announce(p.witnesses[2], "a"), "may still be vouching for w0, w1")
	p.witnesses[0].want("a", "old")
}
