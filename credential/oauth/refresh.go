package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/internal/keeper"
)

// Refused is [credential.Refusable]'s method for a connection, with one refresh
// and one cooldown for the fleet. actor is who saw the refusal; empty means
// [history.ActorRefusal].
func (m *Manager) Refused(ctx context.Context, actor string, key Key, accessToken string) (credential.Token, error) {
	if err := key.Validate(); err != nil {
		return credential.Token{}, err
	}
	return m.keeper.Refused(ctx, keeper.Key(key), cmp.Or(actor, history.ActorRefusal), accessToken)
}

// Refresh replaces a connection's token on behalf of actor, whatever the breaker
// and the cooldown say, and returns once the new one is stored. Call the node's
// Confirm to know that no replica serves the old one. A refresh outlives ctx.
func (m *Manager) Refresh(ctx context.Context, actor string, key Key) error {
	if err := key.Validate(); err != nil {
		return err
	}
	changed, err := m.keeper.Refresh(ctx, keeper.Key(key), actor)
	if err != nil || changed {
		return err
	}
	cause := "the provider gave the same one again"
	if c, err := m.Get(ctx, key); err == nil && c.Grant == AuthorizationCode &&
		(!c.HasRefreshToken || !c.RefreshExpiresAt.IsZero() && time.Now().After(c.RefreshExpiresAt)) {
		cause = "there is no valid refresh token, so connect again"
	}
	return fmt.Errorf("%v: %w: %s", key, ErrUnchanged, cause)
}

// refresh is the keeper's mint function. This replica holds the lock.
func (m *Manager) refresh(ctx context.Context, job keeper.Job) keeper.Result {
	key, old := Key(job.Key), job.Current
	var d Definition
	if err := json.Unmarshal(job.Definition, &d); err != nil {
		return keeper.Result{Err: fmt.Errorf("the stored definition is malformed: %w", err)}
	}
	actor := actorOf(job)
	detail := history.Detail{Scope: old.Scope, HasRefreshToken: new(old.Refresh != ""), Before: expiries(old)}
	refused := d.event(key, history.TokenRefused, actor, detail)
	report := func(types ...history.Type) func(context.Context) {
		return func(ctx context.Context) {
			if job.Cause == keeper.Refusal {
				m.record(ctx, m.pool, refused)
			}
			for _, t := range types {
				m.record(ctx, m.pool, d.event(key, t, actor, detail))
			}
		}
	}
	end := func(t history.Type, reason string, err error) keeper.Result {
		detail.Reason = reason
		return keeper.Result{Err: err, Drop: true, Done: report(t, history.TokenDeletedRevoked)}
	}

	form := url.Values{"grant_type": {"refresh_token"}, "refresh_token": {old.Refresh}}
	switch {
	case d.Grant == ClientCredentials:
		form = url.Values{"grant_type": {string(ClientCredentials)}}
		if len(d.Scopes) > 0 {
			form.Set("scope", d.scope())
		}
	case renewable(old):
	case old.Token().Valid(): // serve it to its end, even if it was refused
		refused.Detail.Reason = "no_refresh_token"
		return keeper.Result{Grant: old, RefreshAt: old.ExpiresAt, Done: report()}
	case old.Refresh == "":
		return end(history.RefreshSkippedNoToken, "no_refresh_token", errors.New("the access token expired, and the provider gave no refresh token"))
	default:
		return end(history.RefreshSkippedExpired, "refresh_token_expired", errors.New("the refresh token expired"))
	}

	c, err := m.client(key, d, job.ClientSecret)
	if err != nil {
		detail.ErrorClass = "configuration"
		return keeper.Result{Err: err, Done: report(history.RefreshFailedTransient)}
	}
	began := time.Now()
	answer, f := c.call(ctx, form)
	detail.DurationMS = millisSince(began)
	var r keeper.Result
	switch {
	case f == nil:
		r = m.accept(d, old, answer)
		r.Done = report(history.RefreshSucceeded)
		if !r.Grant.Token().Valid() {
			detail.Reason = "zero_lifetime"
		} else if r.Grant.Access == old.Access {
			detail.Reason = "same_token"
		}
	case d.Grant == AuthorizationCode && f.endOfGrant != "":
		detail.ErrorClass, detail.ErrorCode = "revoked", f.code
		if f.endOfGrant != f.code {
			f.message += ", which means " + f.endOfGrant
		}
		return end(history.RefreshFailedRevoked, f.endOfGrant, f)
	default:
		detail.ErrorClass, detail.ErrorCode = f.class, f.code
		r = keeper.Result{Err: f, Done: report(history.RefreshFailedTransient)}
		if d.Grant != AuthorizationCode || answer.RefreshToken == "" {
			return r
		}
		r.Grant = old // whose refresh token is spent all the same
		r.Grant.Refresh, r.Grant.RefreshExpiresAt, _ = answer.refreshToken(old)
	}

	g := r.Grant
	rotated := g.Refresh != old.Refresh
	detail.Scope, detail.HasRefreshToken, detail.After, detail.Rotated = g.Scope, new(g.Refresh != ""), expiries(g), &rotated
	if rotated {
		e := d.event(key, history.RefreshRotationPersistenceFailed, actor, detail)
		e.Detail.ErrorClass = "storage"
		r.Unstored = func(ctx context.Context) error { return history.NewPostgres(m.pool).Insert(ctx, e) }
	}
	return r
}

func actorOf(job keeper.Job) string {
	switch job.Cause {
	case keeper.Schedule:
		return history.ActorBackground
	case keeper.Expiry:
		return history.ActorToolCall
	}
	return job.Actor
}

func renewable(g keeper.Grant) bool {
	return g.Refresh != "" && (g.RefreshExpiresAt.IsZero() || time.Now().Before(g.RefreshExpiresAt))
}

func expiries(g keeper.Grant) history.Expiries {
	return history.Expiries{Access: g.ExpiresAt.UTC(), Refresh: g.RefreshExpiresAt.UTC()}
}

// millisSince rounds up, so that a call that was made never reads as none.
func millisSince(t time.Time) int64 { return time.Since(t).Milliseconds() + 1 }
