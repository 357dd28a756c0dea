package coherence

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const revokeA = `DELETE FROM keys WHERE id = 'a'`

func (r *replica) transact(sql string) error {
	return r.Transact(r.f.Context(), func(tx pgx.Tx) error {
		_, err := tx.Exec(r.f.Context(), sql)
		return err
	})
}

// synchronousStandby makes every commit on the primary wait for a new standby.
func (f *fleet) synchronousStandby(t *testing.T, primary *pgtest.Server) (standby *pgtest.Server, admin *pgxpool.Pool) {
	standby = primary.Standby(t)
	admin = pgtest.Pool(t, pgtest.Superuser(t, f.url))
	pgtest.Exec(t, admin, `ALTER SYSTEM SET synchronous_standby_names = '*'`)
	pgtest.Exec(t, admin, `SELECT pg_reload_conf()`)
	pgtest.Until(t, admin, `count(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync'`)
	return standby, admin
}

// The old primary takes no write once its synchronous standby has been promoted, and
// a replica stays connected to it. Somebody may also cancel the commits that hang there.
func TestFencedPrimaryGrantsNoLease(t *testing.T) {
	program.Long(t)
	t.Parallel()
	for _, cancelling := range []bool{false, true} {
		t.Run(fmt.Sprint("cancelling ", cancelling), func(t *testing.T) {
			f, primary := newFleetOnOwnServer(t)
			standby, admin := f.synchronousStandby(t, primary)
			left := f.direct(brief)
			standby.Promote(t)
			if cancelling {
				ctx, stop := context.WithCancel(t.Context())
				var canceller sync.WaitGroup
				defer canceller.Wait()
				defer stop()
				canceller.Go(func() {
					for ctx.Err() == nil {
						_, _ = admin.Exec(ctx, `SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'; SELECT pg_sleep(0.02)`)
					}
				})
			}

			promoted := &fleet{TB: t, url: standby.URL(t, f.url)}
			promoted.db = pgtest.Pool(t, promoted.url)
			must.OK(t, promoted.direct(brief).transact(revokeA))
			left.wantDropped("a")
			must.Contain(t, left.get("a"), "holds no lease")
			if err := left.tryConfirm(patience); !errors.Is(err, fanout.ErrUnconfirmed) {
				t.Errorf("on the old primary, Confirm returned %v", err)
			}
			f.exec(`SET LOCAL synchronous_commit = local; DELETE FROM keys`)
			_, err := pgtest.Begin(t, f.db).Exec(t.Context(), call)
			must.Contain(t, fmt.Sprint(err), "no replica has seen it reach the synchronous standby")
		})
	}
}

func TestCallWithASynchronousStandbyAndNoReplica(t *testing.T) {
	program.Long(t)
	f, primary := newFleetOnOwnServer(t)
	standby, admin := f.synchronousStandby(t, primary)
	f.exec(call + ";" + call)
	standby.Stop(t)
	f.exec(`SET LOCAL synchronous_commit = off; ` + revokeA)
	called := make(chan error, 1)
	go func() { _, err := f.db.Exec(t.Context(), call); called <- err }()
	pgtest.Until(t, admin, `EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')`)
	standby.Start(t)
	must.OK(t, <-called)
}

// Without their standby, replicas have lost Postgres together, although it answers.
func TestWitnessesCarryTheFleetWhileItsSynchronousStandbyIsAway(t *testing.T) {
	program.Long(t)
	f, primary := newFleetOnOwnServer(t)
	standby, _ := f.synchronousStandby(t, primary)
	p := newPanel(f, 0)
	r := p.reader()
	standby.Stop(t)
	must.Within(t, patience, "it serves on vouches", r.CutOff)
	r.wantKept("a")
	// The standby may have been promoted, and have rows that this server lacks.
	must.Contain(t, r.get("issued-elsewhere"), "holds no lease")

	standby.Start(t)
	must.Within(t, patience, "it has a lease again", func() bool { return r.Status().LeaseLeft > 0 })
	p.exec(revokeA)
	p.exec(call)
	r.wantDropped("a")
}

func TestAsynchronousCommitIsDurableOnceConfirmed(t *testing.T) {
	program.Long(t)
	t.Parallel()
	for name, confirm := range map[string]func(*fleet, string){
		"Confirm": func(f *fleet, write string) { r := f.direct(steady); f.exec(write); r.confirm() },
		"CALL":    func(f *fleet, write string) { f.direct(steady); f.exec(write); f.exec(call) },
		"CALL in an open transaction": func(f *fleet, write string) {
			f.direct(steady)
			f.exec(write)
			pgtest.Begin(f, pgtest.Pool(f, f.url), call)
		},
		"CALL with no replica": func(f *fleet, write string) { f.exec(write); pgtest.Begin(f, pgtest.Pool(f, f.url), call) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := pgtest.Start(t, pgtest.Setting("wal_writer_delay", "3s"))
			f := fleetAt(t, server.Database(t))
			f.setDefaults(`synchronous_commit = off`)
			f.reconnect()
			confirm(f, revokeA)
			server.Kill(t)
			server.Start(t)
			f.reconnect()
			must.Equal(t, "keys after the crash", pgtest.Value[string](t, f.db, `SELECT string_agg(id, ' ') FROM keys`), "b")
		})
	}
}

// 1. A write waits for a silent replica. 2. The primary dies, and its standby is promoted.
func TestConfirmationUnderWayInAFailover(t *testing.T) {
	program.Long(t)
	t.Parallel()
	for name, want := range map[string]error{"that loses the write": fanout.ErrLost, "that keeps the write": nil} {
		t.Run(name, func(t *testing.T) {
			f, primary := newFleetOnOwnServer(t)
			standby := primary.Standby(t)
			writer := f.start(pgtest.Pool(t, pgtest.MultiHost(t, f.url, standby, primary)), brief)
			silent := f.linked(steady)
			f.exec(`UPDATE lockstep.longest_lease SET lease = '1 s'`) // or the new epoch would be held for as long
			standby.CatchUp(t, primary)
			if want != nil {
				standby.Stop(t)
			}
			silent.link.Cut()
			transacted, confirmed := make(chan error, 1), make(chan error, 1)
			go func() { transacted <- writer.transact(revokeA) }()
			must.Within(t, patience, "the writer has applied its write", func() bool { return writer.get("a") == revoked })
			go func() { confirmed <- writer.Confirm(t.Context()) }()
			writer.wantUnconfirmed() // by when both have their snapshot
			must.OK(t, writer.CatchUp(t.Context()))
			if want == nil {
				standby.CatchUp(t, primary)
			}
			primary.Kill(t)
			if want != nil {
				standby.Start(t)
			}
			standby.Promote(t)

			writer.awaitNewEpoch()
			f.db = pgtest.Pool(t, standby.URL(t, f.url))
			must.Eventually(t, "both have returned", func() bool { return len(transacted)+len(confirmed) == 2 })
			for _, err := range []error{<-transacted, <-confirmed} {
				if !errors.Is(err, want) || errors.Is(err, fanout.ErrUnconfirmed) {
					t.Errorf("got %v, want %v", err, want)
				}
			}
			if lost := writer.Status().Lost; want == nil && len(lost) > 0 || want != nil && (len(lost) != 1 || !slices.Equal(lost[0].Tags, []string{"key:a"})) {
				t.Errorf("the status has the lost changes %+v", lost)
			}
			f.exec(`SELECT lockstep.accept_lost_changes()`)
			must.Eventually(t, "the status is clear", func() bool { return writer.Status().LostChanges == 0 })
		})
	}
}

func TestChangeThatSurvivesARestartAndNotTheRestoreAfterIt(t *testing.T) {
	program.Long(t)
	f, server := newFleetOnOwnServer(t)
	r := f.start(pgtest.Pool(t, f.url), brief)
	must.OK(t, r.transact(`UPDATE keys SET value = 'new' WHERE id = 'b'`))
	dump := server.Dump(t, f.url)
	must.OK(t, r.transact(revokeA))
	server.Restart(t)
	r.awaitNewEpoch()
	must.Equal(t, "changes lost by the restart", r.Status().LostChanges, 0)

	server.RestoreDump(t, f.url, dump)
	must.Within(t, patience, "the status has the revocation alone", func() bool {
		lost := r.Status().Lost
		return len(lost) == 1 && slices.Equal(lost[0].Tags, []string{"key:a"})
	})
}

// 1. A write commits while the node is cut off. 2. Its confirmation begins. 3. A restore loses the write.
func TestWriteThatIsLostBeforeItsNodeHasSeenIt(t *testing.T) {
	program.Long(t)
	f, server := newFleetOnOwnServer(t)
	r := f.linked(fanout.Config{Lease: 2 * time.Minute})
	dump := server.Dump(t, f.url)
	r.link.Cut()
	write, err := r.Commit(t.Context(), pgtest.Begin(t, f.db, revokeA))
	must.OK(t, err)
	repeated, err := r.Commit(t.Context(), pgtest.Begin(t, f.db, revokeA))
	must.OK(t, err)
	confirmed := make(chan error, 1)
	go func() { confirmed <- r.Confirm(t.Context()) }()
	r.wantUnconfirmed()
	must.Equal(t, "a second attempt has failed", r.CatchUp(t.Context()) != nil, true)
	server.RestoreDump(t, f.url, dump)
	f.reconnect()
	r.link.Heal()
	must.Contain(t, fmt.Sprint(<-confirmed), "check that the change is still there")

	r.awaitNewEpoch()
	f.exec(`DELETE FROM lockstep.hold`) // which would outlast the test
	must.Equal(t, "the error for the write itself", write.Confirm(t.Context()), fanout.ErrLost)
	must.Equal(t, "the error for a repeat that found nothing to do", repeated.Confirm(t.Context()), fanout.ErrLost)
}

// dropsReply loses its connection once it has sent a commit.
type dropsReply struct{ net.Conn }

func (c dropsReply) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if bytes.Contains(b, []byte("commit\x00")) {
		_ = c.SetReadDeadline(time.Now())
	}
	return n, err
}

func TestLostReplyToCommit(t *testing.T) {
	f := newFleet(t)
	r := f.start(f.poolDialing(func() string { return "" }, func(c net.Conn) net.Conn { return dropsReply{c} }), steady)
	if err := r.transact(revokeA); !errors.Is(err, fanout.ErrCommitUnknown) {
		t.Errorf("got %v, want ErrCommitUnknown", err)
	}
	f.until(`count(*) = 1 FROM keys`)

	f.exec(`ALTER TABLE keys ADD UNIQUE (value) DEFERRABLE INITIALLY DEFERRED`)
	if err := f.startCold(f.db, steady).transact(`INSERT INTO keys VALUES ('c', 'old')`); err == nil || errors.Is(err, fanout.ErrCommitUnknown) {
		t.Errorf("a commit that Postgres refused returned %v", err)
	}
}

// poolDialing returns a pool whose connections go where redirect says, if anywhere, and pass through wrap.
func (f *fleet) poolDialing(redirect func() string, wrap func(net.Conn) net.Conn) *pgxpool.Pool {
	cfg := f.db.Config()
	cfg.ConnConfig.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		c, err := new(net.Dialer).DialContext(ctx, network, cmp.Or(redirect(), addr))
		if err != nil {
			return nil, err
		}
		return wrap(c), nil
	}
	pool, err := pgxpool.NewWithConfig(f.Context(), cfg)
	must.OK(f, err)
	f.Cleanup(pool.Close)
	return pool
}

// One name leads to the primary at first. Later it leads to a standby that lags, and which is then promoted.
func TestNoLoadIsAnsweredByAnotherServer(t *testing.T) {
	program.Long(t)
	f, primary := newFleetOnOwnServer(t)
	var target atomic.Pointer[string]
	target.Store(new(""))
	pool := f.poolDialing(func() string { return *target.Load() }, func(c net.Conn) net.Conn { return c })
	r := f.start(pool, steady)
	table, err := fanout.CacheTable(t.Context(), r.Node, fanout.Table[string, string]{Name: "keys", Key: []string{"id"}, Columns: []string{"value"}, Scan: pgx.RowTo[string]})
	must.OK(t, err)
	standby := primary.Standby(t)
	standby.CatchUp(t, primary)
	standby.Stop(t)
	must.OK(t, r.transact(revokeA))
	target.Store(new(standby.Addr()))

	wantRefused := func(why string) {
		t.Helper()
		pool.Reset()
		_, fromTable := table.Get(t.Context(), "a")
		_, fromSnapshot := r.BeginSnapshot(t.Context())
		for _, got := range []string{r.get("a"), fmt.Sprint(fromTable), fmt.Sprint(fromSnapshot)} {
			must.Contain(t, got, why)
		}
	}
	standby.Start(t)
	wantRefused("leads to a standby")
	standby.Promote(t)
	wantRefused("a history that the node has not joined")
}

// A journal remembers deleted keys by their tags, which a real one must not trust.
type journal struct {
	deleted []string
}

func (j *journal) Follow(_ context.Context, _ backstop.DB, batch backstop.Batch) error {
	for _, tag := range batch.Tags {
		j.deleted = append(j.deleted, strings.TrimPrefix(tag, "key:"))
	}
	return nil
}

func (j *journal) Replay(ctx context.Context, db backstop.DB) error {
	return db.QueryRow(ctx, `WITH gone AS (DELETE FROM public.keys WHERE id = ANY ($1)) SELECT`, j.deleted).Scan()
}

// 1. Only one replica hears of a revocation. 2. A restore loses it. 3. The other replica arrives first.
func TestJournalIsReplayedBeforeAnyReplicaServes(t *testing.T) {
	program.Long(t)
	f, server := newFleetOnOwnServer(t)
	cfg, remembers := fanout.Config{Lease: 20 * time.Second}, &journal{}
	cfg.Journal = remembers
	knowing := f.linked(cfg)
	cfg.Journal = &journal{}
	ignorant := f.linked(cfg)
	dump := server.Dump(t, f.url)
	ignorant.link.Cut()
	f.exec(revokeA)
	must.OK(t, knowing.CatchUp(t.Context()))
	knowing.link.Cut()
	server.RestoreDump(t, f.url, dump)
	f.reconnect()

	ignorant.link.Heal()
	f.until(`count(*) = 1 FROM lockstep.beat WHERE epoch = (SELECT token FROM lockstep.current_epoch)`)
	must.Equal(t, "flushes while it waits", ignorant.Status().Flushes.Epoch, 0)
	var served bool
	ignorant.Subscribe("", func(string) { served = served || pgtest.Value[bool](t, f.db, `SELECT count(*) = 2 FROM keys`) })
	knowing.link.Heal()
	ignorant.awaitNewEpoch()
	ignorant.want("a", revoked)
	must.Equal(t, "it joined before the replay", served, false)
}

// The server is as after a rollback to a snapshot of its machine, which keeps every part of the epoch.
func TestRollbackWithTheServersMemoryEndsTheEpoch(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	f.until(`max(number) > 3 FROM lockstep.beat`)
	r.link.Cut()
	f.until(`count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'lockstep-sync'`)
	f.exec(`UPDATE lockstep.beat SET number = 1`)
	r.link.Heal()
	r.awaitNewEpoch()
}
