package coherence

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestRevocation(t *testing.T) {
	f := newFleet(t)
	writer, near, far := f.direct(steady), f.direct(steady), f.linked(steady)
	far.link.Slow(100 * time.Millisecond)

	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	for _, r := range []*replica{far, near, writer} {
		r.want("a", revoked)
		r.wantKept("b")
	}

	f.exec(`INSERT INTO keys VALUES ('a', 'new')`)
	writer.confirm()
	far.want("a", "new")
}

func TestHandTypedChange(t *testing.T) {
	f := newFleet(t)
	replicas := []*replica{f.direct(steady), f.direct(steady)}
	f.exec(`UPDATE keys SET value = 'new' WHERE id = 'a'`)
	for _, r := range replicas {
		must.Within(f, patience, "the change arrives", func() bool { return r.get("a") == "new" })
		r.wantKept("b")
	}
}

func TestRolledBackChange(t *testing.T) {
	f := newFleet(t)
	writer, other := f.direct(steady), f.direct(steady)
	tx := pgtest.Begin(f, f.db, `DELETE FROM keys WHERE id = 'a'`)
	must.OK(f, backstop.Append(t.Context(), tx, backstop.Everything))
	writer.confirm() // an open transaction holds up nobody
	must.OK(f, tx.Rollback(t.Context()))

	f.exec(`DELETE FROM keys WHERE id = 'b'`)
	writer.confirm()
	other.wantDropped("b")
	other.wantKept("a")
}

// 1. The first transaction writes. 2. The second writes, commits and is applied.
// 3. The first commits, behind a cursor that has already passed its id.
func TestCommitsOutOfOrder(t *testing.T) {
	f := newFleet(t)
	writer, other := f.direct(steady), f.linked(steady)
	first := pgtest.Begin(f, f.db, `DELETE FROM keys WHERE id = 'a'`)
	f.exec(`DELETE FROM keys WHERE id = 'b'`)
	writer.confirm()
	other.wantKept("a")

	other.link.Slow(100 * time.Millisecond)
	must.OK(f, first.Commit(t.Context()))
	writer.confirm()
	other.want("a", revoked)
}

// 1. A load reads the old value. 2. The change is confirmed. 3. A second caller
// may ask, and must not join that load. 4. The load returns, and must not be kept.
func TestLoadRacingAnInvalidation(t *testing.T) {
	const change = `UPDATE keys SET value = 'new' WHERE id = 'c'`
	for name, c := range map[string]struct {
		sql          string
		secondCaller bool
	}{
		"alone":           {sql: change},
		"a second caller": {sql: change, secondCaller: true},
		"a new epoch":     {sql: change + `; TRUNCATE lockstep.log`},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.exec(`INSERT INTO keys VALUES ('c', 'old')`)
			writer, reader := f.direct(brief), f.direct(brief)
			read, resume := make(chan struct{}), make(chan struct{})
			reader.loaded.Store(new(func() { close(read); <-resume }))
			var callers sync.WaitGroup
			callers.Go(func() { reader.get("c") })
			<-read

			f.exec(c.sql)
			writer.confirm()
			if c.secondCaller {
				misses := reader.keys.Stats().Misses
				callers.Go(func() {
					if got := reader.get("c"); got != "new" {
						t.Errorf("the second caller got %q", got)
					}
				})
				must.Within(f, patience, "the second caller has asked", func() bool { return reader.keys.Stats().Misses > misses })
			}
			close(resume)
			callers.Wait()
			reader.want("c", "new")
		})
	}
}

func TestEveryReplicaWritesAndConfirmsAtOnce(t *testing.T) {
	f := newFleet(t)
	replicas := []*replica{f.direct(steady), f.direct(steady), f.direct(steady)}
	var writers errgroup.Group
	for w := range 9 {
		writers.Go(func() error {
			id := fmt.Sprint("key", w)
			for i := range 25 {
				value := strconv.Itoa(i)
				_, err := f.db.Exec(t.Context(),
					`INSERT INTO keys VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET value = $2`, id, value)
				if err := errors.Join(err, replicas[w%3].tryConfirm(patience)); err != nil {
					return err
				}
				for _, r := range replicas {
					if got := r.get(id); got != value {
						return fmt.Errorf("%s is %q after %q was confirmed", id, got, value)
					}
				}
			}
			return nil
		})
	}
	must.OK(f, writers.Wait())
}

func TestFlushes(t *testing.T) {
	f := newFleet(t)
	r := f.direct(steady)
	f.exec(`SELECT lockstep.invalidate('*')`)
	r.confirm()
	r.wantDropped("a")
	r.wantFlushes(fanout.Flushes{Requested: 1})

	r.warm("a")
	f.exec(`INSERT INTO lockstep.log (tag) SELECT 'other' FROM generate_series(0, 250000)`)
	r.confirm()
	r.wantDropped("a")
	r.wantFlushes(fanout.Flushes{Requested: 1, Backlog: 1})
}

func TestSubscribersRunBeforeTheAcknowledgement(t *testing.T) {
	f := newFleet(t)
	writer, other := f.direct(steady), f.direct(steady)
	heard, resume := make(chan string, 10), make(chan struct{})
	release := sync.OnceFunc(func() { close(resume) })
	defer release()
	cancel := other.Subscribe("key:", func(tag string) { <-resume; heard <- tag })

	f.exec(`SELECT lockstep.invalidate('key:a', 'unrelated')`)
	writer.wantUnconfirmed()
	release()
	writer.confirm()
	f.exec(`TRUNCATE keys`)
	writer.confirm()
	cancel()
	f.exec(`SELECT lockstep.invalidate('key:b')`)
	writer.confirm()

	var got []string
	for len(heard) > 0 {
		got = append(got, <-heard)
	}
	if want := []string{"key:a", "*"}; !slices.Equal(slices.Compact(got), want) {
		t.Errorf("heard %q, want %q", got, want)
	}
}
