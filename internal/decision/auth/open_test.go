package auth

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// A stream's decision rests on one cached value, whose tag is "mine".
type stream struct {
	*Open
	authority *Authority
	lease     *cache.Lease
	standing  *cache.Cache[struct{}, struct{}]
	expires   time.Time

	refused, unreachable, panics atomic.Bool
	decisions, ends              atomic.Int32
}

func (s *stream) Decide(ctx context.Context, again func(Request) Request) error {
	s.decisions.Add(1)
	_, receipt, _ := s.standing.Read(ctx, struct{}{})
	c := Caller{Principal: &Principal{Token: &Token{Expires: s.expires}}}
	c.proof.Add(receipt)
	again(Request{}).grounds.addCaller(&c)
	switch {
	case s.panics.Load():
		panic("a bug")
	case s.unreachable.Load():
		<-ctx.Done()
		return ctx.Err()
	case s.refused.Load(), !time.Now().Before(s.expires):
		return errors.New("refused")
	}
	return nil
}

func (s *stream) End(error) { s.ends.Add(1) }

func (s *stream) invalidate(tag string) { s.authority.Caches.Domain.Invalidate(tag) }

// withStream runs test two seconds into a stream whose token lasts ten.
func withStream(t *testing.T, test func(*testing.T, *stream)) {
	synctest.Test(t, func(t *testing.T) {
		domain, lease := cache.NewLeasedDomain()
		lease.Renew(time.Now().Add(time.Hour))
		standing, err := cache.New(cache.Config[struct{}, struct{}]{
			Name: "standing", Domain: domain, Tags: func(struct{}) []string { return []string{"mine"} },
			Load: func(context.Context, struct{}, *cache.Entry) (struct{}, error) { return struct{}{}, nil },
		})
		must.OK(t, err)
		defer standing.Close()
		s := &stream{
			authority: &Authority{Config: Config{Caches: &caches.Set{Domain: domain}, Denylist: new(Denylist)}},
			lease:     lease, standing: standing, expires: time.Now().Add(10 * time.Second),
		}
		s.Open = s.authority.KeepDeciding(s)
		pass(2 * time.Second)
		must.Equal(t, "decisions so far", s.decisions.Load(), 1)
		test(t, s)
		s.Close()
		pass(time.Second) // The bubble fails unless the watcher has gone by then.
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestOpenRequestEndsWithinASecond(t *testing.T) {
	for name, change := range map[string]func(*stream){
		"of a revocation":               func(s *stream) { s.refused.Store(true); s.invalidate("mine") },
		"of new routes":                 func(s *stream) { s.refused.Store(true); s.authority.Reconsider() },
		"of a change that cannot load":  func(s *stream) { s.unreachable.Store(true); s.invalidate("mine") },
		"of the lease's end":            func(s *stream) { s.unreachable.Store(true); s.lease.Renew(time.Now()) },
		"of a panic":                    func(s *stream) { s.panics.Store(true); s.invalidate("mine") },
		"of the moment that it expires": func(s *stream) { pass(time.Until(s.expires) - time.Nanosecond) },
	} {
		t.Run(name, func(t *testing.T) {
			withStream(t, func(t *testing.T, s *stream) {
				change(s)
				must.Equal(t, "ends at first", s.ends.Load(), 0)
				pass(time.Second)
				must.Equal(t, "ends after a second", s.ends.Load(), 1)
				pass(time.Minute)
				must.Equal(t, "ends in all", s.ends.Load(), 1)
			})
		})
	}
}

func TestOpenRequestIsDecidedOnlyWhenItMustBe(t *testing.T) {
	withStream(t, func(t *testing.T, s *stream) {
		s.expires = time.Now().Add(time.Hour)
		s.invalidate("another's")
		pass(time.Second)
		must.Equal(t, "decisions after an unrelated change", s.decisions.Load(), 1)
		s.invalidate("mine")
		pass(time.Second)
		must.Equal(t, "decisions after a harmless change", s.decisions.Load(), 2)
		must.Equal(t, "ends", s.ends.Load(), 0)

		s.refused.Store(true)
		pass(groundsLife)
		must.Equal(t, "ends after a change that nothing announced", s.ends.Load(), 1)
	})
}

func TestClosedRequestIsNotEnded(t *testing.T) {
	withStream(t, func(t *testing.T, s *stream) {
		s.unreachable.Store(true)
		s.invalidate("mine")
		pass(lookEvery)
		must.Equal(t, "decisions", s.decisions.Load(), 2)
		s.Close()
		pass(time.Second)
		must.Equal(t, "ends", s.ends.Load(), 0)

		s.Open = s.authority.KeepDeciding(s)
		pass(time.Second)
		must.Equal(t, "ends of one that opened after the watcher had gone", s.ends.Load(), 1)
	})
}
