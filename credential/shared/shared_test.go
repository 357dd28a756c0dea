package shared_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/shared"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/rig"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// issuer mints "t1", "t2" and so on.
type issuer struct {
	calls    atomic.Int32
	lifetime atomic.Int64                      // zero for an hour
	hook     atomic.Pointer[func(int32) error] // runs inside each mint
}

func (i *issuer) mint(context.Context, credential.Token) (credential.Token, error) {
	n := i.calls.Add(1)
	if hook := i.hook.Load(); hook != nil {
		if err := (*hook)(n); err != nil {
			return credential.Token{}, err
		}
	}
	lifetime := time.Duration(i.lifetime.Load())
	if lifetime == 0 {
		lifetime = time.Hour
	}
	return credential.Token{Value: fmt.Sprint("t", n), ExpiresAt: time.Now().Add(lifetime)}, nil
}

func (i *issuer) on(hook func(n int32) error) { i.hook.Store(&hook) }

type member struct {
	*rig.Replica
	*shared.Provider
}

func join(t testing.TB, db *rig.Rig, i *issuer, cfg credential.Config) member {
	t.Helper()
	r := db.Replica()
	cfg.Name, cfg.Mint, cfg.Logger = "registry", i.mint, db.Log
	p, err := shared.New(t.Context(), r.Pool, r.Node, rig.Sealer(t, 1), cfg)
	must.OK(t, err)
	t.Cleanup(p.Close)
	return member{r, p}
}

func (m member) comesToServe(t testing.TB, want string) {
	t.Helper()
	must.Eventually(t, "the token is "+want, func() bool {
		token, _ := m.Token(t.Context())
		return token.Value == want
	})
}

func TestEachMintServesTheWholeFleet(t *testing.T) {
	t.Parallel()
	db, i := rig.New(t), &issuer{}
	i.on(func(int32) error { time.Sleep(30 * time.Millisecond); return nil }) // time for a rival to start
	fleet := []member{join(t, db, i, credential.Config{}), join(t, db, i, credential.Config{}), join(t, db, i, credential.Config{})}
	for n := int32(1); n <= 10; n++ {
		for _, m := range fleet {
			m.comesToServe(t, fmt.Sprint("t", n))
		}
		if got := i.calls.Load(); got != n {
			t.Fatalf("%d mints for %d tokens", got, n)
		}
		db.MakeDue()
	}
}

func TestNewFails(t *testing.T) {
	t.Parallel()
	r, i, sealer := rig.New(t).Replica(), &issuer{}, rig.Sealer(t, 1)
	i.on(func(int32) error { return errors.New("issuer\x00 is down") })
	for want, cfg := range map[string]credential.Config{
		"unconfigured: Config.Mint": {Name: "a"},
		"unconfigured: Config.Name": {Mint: i.mint},
		"Config.Name must be":       {Name: "a/b", Mint: i.mint},
		"MintTimeout":               {Name: "a", Mint: i.mint, Policy: credential.Policy{MintTimeout: -1}},
		"issuer is down":            {Name: "a", Mint: i.mint},
	} {
		if _, err := shared.New(t.Context(), r.Pool, r.Node, sealer, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("New = %v, want %q", err, want)
		}
	}
	if _, err := shared.New(t.Context(), r.Pool, r.Node, nil, credential.Config{Name: "a", Mint: i.mint}); !errors.Is(err, credential.ErrUnconfigured) {
		t.Errorf("New without a sealer = %v", err)
	}
}

func TestBreakerIsShared(t *testing.T) {
	t.Parallel()
	db, i := rig.New(t), &issuer{}
	var (
		mu    sync.Mutex
		heard []string
	)
	cfg := credential.Config{
		Policy: credential.Policy{BreakerFailures: 2, BreakerCooldown: time.Hour},
		Observer: credential.Observer{OnBreaker: func(_, to credential.BreakerState) {
			mu.Lock()
			defer mu.Unlock()
			heard = append(heard, string(to))
		}},
	}
	fleet := []member{join(t, db, i, cfg), join(t, db, i, cfg), join(t, db, i, cfg)}
	i.lifetime.Store(int64(time.Second))
	i.on(func(n int32) error {
		if n == 2 || n > 5 {
			return nil
		}
		i.lifetime.Store(0)
		return errors.New("issuer is down")
	})
	settled := func(mints int32, transitions ...string) {
		t.Helper()
		must.Eventually(t, fmt.Sprint("the breaker has been ", transitions), func() bool {
			mu.Lock()
			defer mu.Unlock()
			return slices.Equal(heard, transitions)
		})
		for _, m := range fleet {
			must.Eventually(t, "the replica knows", func() bool {
				_, err := m.Token(t.Context())
				return errors.Is(err, credential.ErrBreakerOpen) == (transitions[len(transitions)-1] == "open")
			})
		}
		if got := i.calls.Load(); got != mints {
			t.Fatalf("%d mints, want %d", got, mints)
		}
	}
	const cooledDown = `UPDATE lockstep_credential.credentials SET refresh_at = now(), retry_at = now()`
	db.MakeDue()
	settled(4, "open")
	db.Exec(cooledDown)
	settled(5, "open", "half_open", "open")
	db.Exec(cooledDown)
	settled(6, "open", "half_open", "open", "half_open", "closed")
}

// 1. A replica takes the lock and mints t2, and is paused before it can store.
// 2. Its lock lapses; another replica mints and stores t3.
// 3. The first resumes, and must not overwrite t3.
func TestPausedHolderNeitherBlocksNorOverwrites(t *testing.T) {
	t.Parallel()
	db, i := rig.New(t), &issuer{}
	cfg := credential.Config{Policy: credential.Policy{MintTimeout: 100 * time.Millisecond}}
	paused := join(t, db, i, cfg)
	resume := make(chan struct{})
	i.on(func(n int32) error {
		if n == 2 {
			<-resume
		}
		return nil
	})
	db.MakeDue()
	must.Eventually(t, "the mint has begun", func() bool { return i.calls.Load() == 2 })
	other := join(t, db, i, cfg)
	other.comesToServe(t, "t3")

	close(resume)
	paused.Close()
	must.OK(t, other.Node.Confirm(t.Context()))
	if token, err := other.Token(t.Context()); token.Value != "t3" {
		t.Errorf("Token = %q, %v; want t3", token.Value, err)
	}
}

// 1. A replica takes the lock, and is paused before it mints.
// 2. Its lock lapses; another replica mints t2.
// 3. The first resumes, and must not mint from the token that it read.
func TestHolderPausedBeforeMintingDoesNotMint(t *testing.T) {
	t.Parallel()
	db, i := rig.New(t), &issuer{}
	cfg := credential.Config{Policy: credential.Policy{MintTimeout: 100 * time.Millisecond}}
	paused := join(t, db, i, cfg)
	resume := make(chan struct{})
	paused.AfterQuery.Store(new(func(sql string) {
		if strings.Contains(sql, "RETURNING contested") && db.Is(`lock_id IS NOT NULL`) {
			<-resume
		}
	}))
	db.MakeDue()
	must.Eventually(t, "the row is locked", func() bool { return db.Is(`lock_id IS NOT NULL`) })
	join(t, db, i, cfg).comesToServe(t, "t2")
	close(resume)
	paused.Close()
	if got := i.calls.Load(); got != 2 {
		t.Errorf("%d mints, want 2", got)
	}
}

func TestDeletingTheRowForcesAMint(t *testing.T) {
	t.Parallel()
	db, i := rig.New(t), &issuer{}
	m := join(t, db, i, credential.Config{})
	db.Exec(`DELETE FROM lockstep_credential.credentials`)
	m.comesToServe(t, "t2")
}

func TestValidTokenCostsNoQueryAndNoAllocation(t *testing.T) {
	m := join(t, rig.New(t), &issuer{}, credential.Config{})
	ctx := t.Context()
	must.Eventually(t, "a run of reads touches only memory", func() bool { // the mint's own invalidations may still be arriving
		before := m.Queries.Load()
		allocations := testing.AllocsPerRun(1000, func() {
			if _, err := m.Token(ctx); err != nil {
				t.Fatal(err)
			}
		})
		return allocations == 0 && m.Queries.Load() == before
	})
}

// BenchmarkSharedToken reads a valid token from every processor.
func BenchmarkSharedToken(b *testing.B) {
	m := join(b, rig.New(b), &issuer{}, credential.Config{})
	ctx := b.Context()
	if err := m.Node.Confirm(ctx); err != nil {
		b.Fatal(err)
	}
	m.comesToServe(b, "t1")
	before := m.Queries.Load()
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if _, err := m.Token(ctx); err != nil {
				b.Error(err)
			}
		}
	})
	b.ReportMetric(float64(m.Queries.Load()-before)/float64(b.N), "queries/op")
}

// Behind a pooler, results come as text, in the database's style.
func TestIntervalStyleDoesNotMatter(t *testing.T) {
	t.Parallel()
	db, i := rig.New(t), &issuer{}
	db.Options = "&default_query_exec_mode=exec&IntervalStyle=iso_8601"
	i.lifetime.Store(int64(time.Second))
	m := join(t, db, i, credential.Config{})
	must.Eventually(t, "it refreshes unasked", func() bool { return i.calls.Load() > 1 })
	_, err := m.Token(t.Context())
	must.OK(t, err)
}
