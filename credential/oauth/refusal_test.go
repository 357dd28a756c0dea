package oauth_test

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/oauth"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// refuse reports a token many times on each replica, and returns the one answer.
func (f *fleet) refuse(value string, replicas ...member) string {
	f.Helper()
	answers := make([]string, 8*len(replicas))
	var callers sync.WaitGroup
	for n := range answers {
		callers.Go(func() {
			token, err := replicas[n%len(replicas)].Source(key).(credential.Refusable).Refused(f.Context(), value)
			if answers[n] = token.Value; err != nil {
				f.Error(err)
			}
		})
	}
	callers.Wait()
	for _, answer := range answers {
		must.Equal(f, "an answer", answer, answers[0])
	}
	return answers[0]
}

func (f *fleet) endCooldown(m member) {
	f.Helper()
	f.db.Exec(`UPDATE lockstep_credential.credentials SET cooldown_until = now()`)
	must.OK(f, m.Node.Confirm(f.Context()))
}

func (f *fleet) wantCalls(want int) {
	f.Helper()
	must.Equal(f, "calls to the provider", len(f.idp.Requests()), want)
}

func TestRefusalsCauseOneRefreshAndACooldown(t *testing.T) {
	f := newFleet(t, oauthtest.Fields{"expires_in": nil})
	f.cfg.RefusalCooldown = time.Hour
	a, b := f.connected(), f.join()
	first := f.token(a)
	second := f.refuse(first, a, b)
	if e := f.await(history.RefreshSucceeded, 1); second == first || e.Actor != history.ActorRefusal {
		t.Errorf("the token is unchanged, or the event is %+v", e)
	}
	must.Equal(t, "the token in the cooldown", f.refuse(second, a, b), second)

	f.endCooldown(a)
	must.Equal(t, "the answer to a replaced token", f.refuse(first, a, b), second)
	must.Equal(t, "the answer to a made-up token", f.refuse("guess", a, b), second)
	f.wantCalls(2)
	f.wantHistory(history.ConnectStarted, history.ConnectCompleted, history.TokenRefused, history.RefreshSucceeded)
	for _, value := range []string{first, second} {
		f.refuse(second, a, b) // the first time, this begins the next cooldown
		must.Eventually(t, "a refusal reads only memory", func() bool {
			before := a.Queries.Load()
			f.refuse(value, a)
			return a.Queries.Load() == before
		})
	}
	f.wantCalls(3)
	must.Equal(t, "the cooldown has doubled", f.db.Is(`cooldown_until > now() + '90 minutes'`), true)
	must.Equal(t, "refresh tokens used twice", f.idp.Reused(), 0)
}

// 1. A replica holds a copy of the row from before the cooldown began.
// 2. It sees a refusal, and only the lock's statement can stop it.
func TestCooldownHoldsAgainstAStaleCopy(t *testing.T) {
	f := newFleet(t, nil)
	m := f.connected()
	token := f.token(m)
	unseen := pgtest.Pool(t, pgtest.Superuser(t, f.db.Pool.Config().ConnString())+"&session_replication_role=replica")
	pgtest.Exec(t, unseen, `UPDATE lockstep_credential.credentials SET cooldown_until = now() + '1 hour'`)
	must.Equal(t, "the token", f.refuse(token, m), token)
	f.wantCalls(1)
}

func TestRefusalNeverCostsTheToken(t *testing.T) {
	f := newFleet(t, oauthtest.Fields{"refresh_token": nil})
	f.cfg.Policy = credential.Policy{BreakerFailures: 1, BreakerCooldown: time.Hour, RefusalCooldown: time.Hour}
	m := f.connected()
	token := f.token(m)
	must.Equal(t, "a token that cannot be renewed", f.refuse(token, m), token)
	must.Equal(t, "the reason", f.await(history.TokenRefused, 1).Detail.Reason, "no_refresh_token")
	must.Contain(t, fmt.Sprint(m.Refresh(t.Context(), "ada", key)), "unchanged", "connect again")

	f.idp.Set(nil)
	f.finish(m, f.consent(m)) // which ends the cooldown
	token = f.token(m)
	f.idp.Answer(http.StatusServiceUnavailable, "{}")
	for range 3 {
		if _, err := m.Refused(t.Context(), "bob", key, token); !errors.Is(err, oauth.ErrRefreshFailed) {
			t.Errorf("Refused = %v", err)
		}
		f.endCooldown(m)
	}
	must.Equal(t, "the actor", f.await(history.RefreshFailedTransient, 1).Actor, "bob")
	must.Equal(t, "the token", f.token(m), token)
	f.wantCalls(3)
}

func TestRefreshOnRequest(t *testing.T) {
	f := newFleet(t, nil)
	f.cfg.Policy = credential.Policy{BreakerFailures: 1, BreakerCooldown: time.Hour}
	m := f.connected()
	request := func(want error, event history.Type, reason string) {
		t.Helper()
		calls := len(f.idp.Requests())
		if err := m.Refresh(t.Context(), "grace", key); !errors.Is(err, want) {
			t.Fatalf("Refresh = %v, want %v", err, want)
		}
		f.wantCalls(calls + 1)
		must.Eventually(t, fmt.Sprint("the history ends with ", event, " ", reason), func() bool {
			events := f.events()
			e := events[len(events)-1]
			return e.Type == event && e.Actor == "grace" && e.Detail.Reason == reason
		})
	}
	first := f.token(m)
	f.idp.Answer(http.StatusBadGateway, "{}")
	request(oauth.ErrRefreshFailed, history.RefreshFailedTransient, "")
	request(oauth.ErrRefreshFailed, history.RefreshFailedTransient, "") // through the open breaker

	// The provider rotates the refresh token, though its access token is of no use.
	f.idp.Intercept(nil)
	f.idp.Set(oauthtest.Fields{"token_type": "DPoP"})
	request(oauth.ErrRefreshFailed, history.RefreshFailedTransient, "")
	must.Contain(t, f.get(m).LastError, "dpop")
	must.Equal(t, "the token", f.token(m), first)

	f.idp.Set(oauthtest.Fields{"access_token": "next"})
	request(nil, history.RefreshSucceeded, "")
	must.Equal(t, "the token", f.token(m), "next")
	request(oauth.ErrUnchanged, history.RefreshSucceeded, "same_token")

	f.idp.Answer(http.StatusForbidden, `{"error": "unauthorized_client", "error_description": "refresh_token is invalid `+oauthtest.Marker+`"}`)
	request(oauth.ErrNotConnected, history.TokenDeletedRevoked, "refresh_token_invalid")
	c := f.get(m)
	must.Equal(t, "the status", c.Status, oauth.StatusNotConnected)
	must.Contain(t, c.LastError, "unauthorized_client", "refresh_token_invalid")
}
