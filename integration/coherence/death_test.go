package coherence

import (
	"os"
	"testing"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// inCopyOf starts a process with a copy of the folder of one that is still running.
func (p *panel) inCopyOf(id, address string) *replica {
	cfg := p.config("copy", address)
	must.OK(p, os.CopyFS(cfg.StateDir, os.DirFS(p.folders[id])))
	return p.linked(cfg)
}

// crash ends every witness without a word to Postgres.
func (p *panel) crash() {
	p.cut(p.witnesses...)
	for _, w := range p.witnesses {
		must.Equal(p, "the roster was told", w.Close() == nil, false)
	}
}

func (p *panel) restart(withFolders bool) {
	for i, w := range p.witnesses {
		id := w.Status().ID
		folder := p.folders[id]
		cfg := p.config(id, p.urls[i])
		if withFolders {
			cfg.StateDir = folder
		}
		p.witnesses[i] = p.linked(cfg)
		p.route("", i, p.witnesses[i].Handler())
	}
}

const holdingUp = `(SELECT coalesce(string_agg(replica, ', '), '') FROM lockstep.holding_up())`

// The grace outlasts these tests, so a confirmation that returns has not waited for it.
func TestReturnFromACrash(t *testing.T) {
	for name, meanwhile := range map[string]string{"of the fleet": `SELECT`, "of Postgres too": newEpoch} {
		t.Run(name+", with folders", func(t *testing.T) {
			p := newPanel(newFleet(t), 0)
			p.crash()
			p.exec(meanwhile)
			p.restart(true)
			p.exec(`DELETE FROM keys WHERE id = 'a'`)
			p.witnesses[0].confirm()
			p.witnesses[0].awaitSpare(1)
		})
		t.Run(name+", without", func(t *testing.T) {
			p := newPanel(newFleet(t), 0)
			p.crash()
			p.exec(meanwhile)
			p.restart(false)
			p.exec(`DELETE FROM keys WHERE id = 'a'`)
			pgtest.Until(t, p.db, holdingUp+` = $1`, "w0, w1, w2")
			p.witnesses[0].wantUnconfirmed()

			must.Equal(t, "declared", pgtest.Value[string](t, p.db, `SELECT array_to_string(lockstep.declare_dead(), ', ')`), "w0, w1, w2")
			p.witnesses[0].confirm()
			p.witnesses[0].awaitSpare(1)
			must.Equal(t, "beats, which a later start would wait for", pgtest.Value[int](t, p.db, `SELECT count(*) FROM lockstep.beat`), 3)
		})
	}
}

func TestNobodyIsDeclaredDeadWhileTheWitnessesCanTell(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.reader()
	r.link.Cut()
	p.until(`lease_left = '0' FROM lockstep.roster WHERE id = 'reader'`)
	p.exec(`SELECT lockstep.declare_dead()`)
	must.Equal(t, "departures", pgtest.Value[int](t, p.db, `SELECT count(*) FROM lockstep.roster WHERE departed`), 0)
}

func TestAReplicaThatWasWronglyDeclaredDeadComesBack(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	p.cut(p.witnesses[0], p.witnesses[1])
	p.until(holdingUp + ` = 'w0, w1'`)
	p.exec(`SELECT lockstep.declare_dead(); DELETE FROM keys WHERE id = 'a'`)
	for _, w := range p.witnesses {
		w.link.Heal()
	}
	p.witnesses[0].awaitWitness(0, fanout.WitnessReady)
	p.witnesses[2].awaitSpare(1)
	p.witnesses[2].confirm()
	p.witnesses[0].want("a", revoked)
}
