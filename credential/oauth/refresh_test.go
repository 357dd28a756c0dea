package oauth_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/oauth"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
)

// expire leaves the connection with an expired token that the keep-alive has missed.
func (f *fleet) expire(m member) {
	f.Helper()
	f.db.Exec(`CREATE FUNCTION idle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.refresh_at = now() + '1 day'; RETURN NEW; END $$;
		CREATE TRIGGER idle BEFORE UPDATE ON lockstep_credential.credentials FOR EACH ROW EXECUTE FUNCTION idle()`)
	f.idp.Set(oauthtest.Fields{"expires_in": 1})
	f.finish(m, f.consent(m))
	f.idp.Set(nil)
	time.Sleep(time.Until(f.get(m).ExpiresAt))
}

func TestKeepAliveBeatsEitherExpiry(t *testing.T) {
	for name, fields := range map[string]oauthtest.Fields{
		"access token":  {"expires_in": 2},
		"refresh token": {"refresh_expires_in": 8},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, fields)
			f.connected()
			e := f.await(history.RefreshSucceeded, 1)
			if d := e.Detail; e.Actor != history.ActorBackground || !*d.Rotated || !*d.HasRefreshToken || d.Scope != "read write" ||
				d.DurationMS == 0 || d.Before.Access.IsZero() || !d.After.Access.After(d.Before.Access) ||
				d.After.Refresh.After(d.Before.Refresh) != (name == "refresh token") {
				t.Errorf("event = %+v", e)
			}
		})
	}
}

func TestUsesOnEveryReplicaShareOneFallbackRefresh(t *testing.T) {
	f := newFleet(t, nil)
	fleet := []member{f.connected(), f.join(), f.join()}
	f.expire(fleet[0])
	var callers sync.WaitGroup
	for n := range 30 {
		callers.Go(func() {
			if _, err := fleet[n%3].Token(t.Context(), key); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	if e := f.await(history.RefreshSucceeded, 1); e.Actor != history.ActorToolCall || len(f.idp.Requests()) != 3 {
		t.Errorf("event = %+v after %d calls, want two exchanges and one refresh", e, len(f.idp.Requests()))
	}
}

func TestProviderQuirks(t *testing.T) {
	f := newFleet(t, oauthtest.Fields{"refresh_expires_in": 7200})
	f.cfg.DefaultLifetime = 5 * time.Hour
	m := f.connected()
	for n, c := range []struct {
		fields          oauthtest.Fields
		access, refresh time.Duration
		rotated         bool
	}{
		{oauthtest.Fields{"refresh_token": nil}, time.Hour, 2 * time.Hour, false},
		{oauthtest.Fields{"refresh_token": nil, "refresh_expires_in": 0}, time.Hour, 0, false},
		{oauthtest.Fields{"expires_in": "7200", "refresh_token_expires_in": "10800"}, 2 * time.Hour, 3 * time.Hour, true},
		{oauthtest.Fields{"expires_in": nil}, 5 * time.Hour, 0, true},
		{oauthtest.Fields{"expires_in": "soon", "scope": []string{"a", "b"}, "error": false}, 5 * time.Hour, 0, true},
		{oauthtest.Fields{"expires_in": -1, "scope": "\x00"}, 5 * time.Hour, 0, true},
		{oauthtest.Fields{"expires_in": 1e300}, 100 * 365 * 24 * time.Hour, 0, true},
	} {
		f.idp.Set(c.fields)
		d := f.refresh(n + 1).Detail
		left := func(t time.Time) time.Duration { return max(time.Until(t), 0).Round(time.Hour) }
		if left(d.After.Access) != c.access || left(d.After.Refresh) != c.refresh || *d.Rotated != c.rotated || !f.get(m).HasRefreshToken {
			t.Errorf("%v gave %+v, rotated %v", c.fields, d, *d.Rotated)
		}
	}
}

func TestBadRepliesAreTransientAndKeepTheGrant(t *testing.T) {
	f := newFleet(t, nil)
	f.cfg.Policy = credential.Policy{MintTimeout: 3 * time.Second, BreakerFailures: 1, BreakerCooldown: time.Hour}
	m := f.connected()
	token := f.token(m)
	elsewhere := oauthtest.Start(t, nil)
	answer := func(status int, body string) func() { return func() { f.idp.Answer(status, body) } }
	handle := func(h http.HandlerFunc) func() {
		return func() { f.idp.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) { h(w, r) }) }
	}
	for n, c := range []struct {
		arrange            func()
		class, code, cause string
	}{
		{answer(200, "<html>invalid_grant "+oauthtest.Marker), "not_json", "", "HTML page"},
		{answer(400, "invalid_grant "+oauthtest.Marker), "not_json", "", "other than a JSON object"},
		{answer(200, strings.Repeat("[", 100000)), "not_json", "", "other than a JSON object"},
		{answer(200, ""), "empty_reply", "", "empty body"},
		{answer(200, "{}"), "no_access_token", "", "access_token"},
		{answer(200, `{"access_token": "a\r\nX: y"}`), "no_access_token", "", "access_token"},
		{answer(401, `{"access_token": "a"}`), "http_status", "", "HTTP 401"},
		{answer(200, `{"error": "slow_down", "error_description": "`+oauthtest.Marker+`"}`), "provider_error", "slow_down", "slow_down"},
		{answer(400, `{"error": "no such token `+oauthtest.Marker+`"}`), "provider_error", "unrecognized", "HTTP 400"},
		{handle(func(w http.ResponseWriter, _ *http.Request) {
			for chunk, err := make([]byte, 1<<16), error(nil); err == nil; {
				_, err = w.Write(chunk)
			}
		}), "too_large", "", "too large"},
		{handle(http.RedirectHandler(elsewhere.TokenURL, http.StatusTemporaryRedirect).ServeHTTP), "redirect", "", "redirect"},
		{handle(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }), "network", "", "closed the connection"},
		{handle(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }), "timeout", "", "timed out"},
	} {
		c.arrange()
		f.db.MakeDue()
		d := f.await(history.RefreshFailedTransient, n+1).Detail
		if cause := f.get(m).LastError; d.ErrorClass != c.class || d.ErrorCode != c.code || !strings.Contains(cause, c.cause) || f.token(m) != token {
			t.Errorf("want %s, got %+v: %s", c.class, d, cause)
		}
	}
	if len(elsewhere.Requests()) != 0 || !strings.Contains(f.db.Logged(), `level=WARN msg="refreshing a token failed"`) {
		t.Error("the redirect was followed, or nothing was logged at WARN")
	}
	f.idp.Intercept(nil)
	f.refresh(1)
}

func TestExpiredTokenDuringAnOutage(t *testing.T) {
	f := newFleet(t, nil)
	f.cfg.Policy = credential.Policy{BreakerFailures: 2, BreakerCooldown: time.Hour}
	a, b := f.connected(), f.join()
	f.expire(a)
	f.idp.Answer(http.StatusServiceUnavailable, "{}")
	f.wantError(a, oauth.ErrRefreshFailed)
	f.wantError(b, credential.ErrBreakerOpen)
	f.wantError(a, credential.ErrBreakerOpen)
	if calls := len(f.idp.Requests()); calls != 4 {
		t.Errorf("%d calls, want two exchanges and two refreshes", calls)
	}
}

func TestGrantEnds(t *testing.T) {
	for name, c := range map[string]struct {
		fields oauthtest.Fields
		status int
		event  history.Type
		reason string
	}{
		"revoked":          {oauthtest.Fields{"expires_in": 1}, 400, history.RefreshFailedRevoked, "invalid_grant"},
		"revoked with 200": {oauthtest.Fields{"expires_in": 1}, 200, history.RefreshFailedRevoked, "invalid_grant"},
		"no refresh token": {oauthtest.Fields{"expires_in": 1, "refresh_token": nil}, 400, history.RefreshSkippedNoToken, "no_refresh_token"},
		"both expired":     {oauthtest.Fields{"expires_in": 2, "refresh_expires_in": 1}, 503, history.RefreshSkippedExpired, "refresh_token_expired"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, c.fields)
			f.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
				if !r.PostForm.Has("refresh_token") {
					next(w, r)
					return
				}
				if w.WriteHeader(c.status); c.status < 500 {
					_, _ = w.Write([]byte(`{"error": "invalid_grant", "error_description": "` + oauthtest.Marker + `"}`))
				}
			})
			m := f.connected()
			deleted := f.await(history.TokenDeletedRevoked, 1)
			events := f.events()
			if before := events[len(events)-2]; before.Type != c.event || deleted.Detail.Reason != c.reason {
				t.Errorf("history ends with %+v, %+v", before, deleted)
			}
			if c.event != history.RefreshFailedRevoked && deleted.OccurredAt.Before(deleted.Detail.Before.Access) {
				t.Errorf("the token was deleted while it was valid: %+v", deleted)
			}
			f.wantError(m, oauth.ErrNotConnected)

			f.idp.Set(nil)
			f.finish(m, f.consent(m))
			f.token(m)
		})
	}
}

func TestTokenWithNeitherExpiryNorRefreshTokenIsKept(t *testing.T) {
	f := newFleet(t, oauthtest.Fields{"expires_in": nil, "refresh_token": nil})
	if c := f.get(f.connected()); c.Status != oauth.StatusConnected || !c.ExpiresAt.IsZero() || !c.NextRefreshAt.IsZero() {
		t.Errorf("connection = %+v", c)
	}
}

func TestRefreshOutlivesItsCallerAndClose(t *testing.T) {
	f := newFleet(t, nil)
	m := f.connected()
	f.expire(m)
	arrived, release := f.idp.Hold()
	ctx, leave := context.WithCancel(t.Context())
	go func() { <-arrived; leave() }()
	if _, err := m.Token(ctx, key); !errors.Is(err, context.Canceled) {
		t.Errorf("Token = %v", err)
	}
	time.AfterFunc(300*time.Millisecond, release)
	m.Close()
	if !f.db.Is(`expires_at > now() AND lock_id IS NULL`) {
		t.Error("Close returned before the token was stored")
	}
}

func TestRefreshInFlightCannotUndoAnOperator(t *testing.T) {
	f := newFleet(t, nil)
	m := f.connected()
	arrived, release := f.idp.Hold()
	f.db.MakeDue()
	<-arrived
	must.OK(f, m.Delete(t.Context(), m.Pool, "ada", key))
	f.save(m, f.spec(oauth.AuthorizationCode))
	release()
	m.Close()
	f.wantError(f.join(), oauth.ErrNotConnected)
}

// The holder keeps its lock for as long as it is the only one with the rotated token.
func TestRotatedTokenIsKeptUntilItCanBeStored(t *testing.T) {
	f := newFleet(t, nil)
	f.cfg.MintTimeout = 2 * time.Second
	holder := f.connected()
	f.expire(holder)
	f.db.Exec(`DROP TRIGGER idle ON lockstep_credential.credentials;
		ALTER TABLE lockstep_credential.credentials ADD CONSTRAINT disk_full CHECK (expires_at < now()) NOT VALID`)
	inMemory := f.token(holder)
	f.await(history.RefreshRotationPersistenceFailed, 1)
	if !strings.Contains(f.db.Logged(), `level=ERROR msg="cannot store a new token`) {
		t.Error("nothing was logged at ERROR")
	}
	other := f.join()
	f.db.MakeDue()
	time.Sleep(5 * time.Second) // a lock and its notice
	f.db.Exec(`ALTER TABLE lockstep_credential.credentials DROP CONSTRAINT disk_full`)
	if f.token(other) != inMemory || f.idp.Reused() != 0 {
		t.Errorf("the other replica has another token; %d were reused", f.idp.Reused())
	}
}

// 1. The provider rotates the token, and the database goes away before it is stored.
// 2. The lock lapses.
// 3. Another replica gets back first, and must leave the holder time to store.
func TestRotatedTokenSurvivesADatabaseOutage(t *testing.T) {
	f := newFleet(t, nil)
	f.cfg.MintTimeout = time.Minute // so that the notice is long, even on a busy machine
	holder := f.connected()
	arrived, release := f.idp.Hold()
	f.db.MakeDue()
	<-arrived
	holder.Link.Cut()
	release()
	must.Eventually(t, "storing has failed", func() bool { return strings.Contains(f.db.Logged(), "cannot store a new token") })
	f.db.Exec(`UPDATE lockstep_credential.credentials SET locked_until = now()`)
	f.join()
	must.Eventually(t, "the other replica has acted", func() bool { return f.db.Is(`contested`) || f.idp.Reused() > 0 })
	holder.Link.Heal()
	if f.idp.Reused() != 0 {
		t.Fatal("the spent token was sent again")
	}
	f.await(history.RefreshSucceeded, 1)
	f.await(history.RefreshRotationPersistenceFailed, 1)
	f.refresh(2)
}
