package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/internal/keeper"
)

// refresh is the keeper's mint function. This replica holds the claim.
func (m *Manager) refresh(ctx context.Context, job keeper.Job) keeper.Result {
	key, old := Key(job.Key), job.Current
	var d Definition
	if err := json.Unmarshal(job.Definition, &d); err != nil {
		return keeper.Result{Err: fmt.Errorf("the stored definition is malformed: %w", err)}
	}
	actor := history.ActorBackground
	if job.OnDemand {
		actor = history.ActorToolCall
	}
	detail := history.Detail{Scope: old.Scope, HasRefreshToken: new(old.Refresh != ""), Before: expiries(old)}
	report := func(types ...history.Type) func(context.Context) {
		return func(ctx context.Context) {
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
	case old.Token().Valid(): // serve it to its end
		return keeper.Result{Grant: old, RefreshAt: old.ExpiresAt}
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
	if f != nil {
		detail.ErrorClass, detail.ErrorCode = f.class, f.code
		if d.Grant == AuthorizationCode && f.rejectsGrant() {
			detail.ErrorClass = "revoked"
			return end(history.RefreshFailedRevoked, f.code, f)
		}
		return keeper.Result{Err: f, Done: report(history.RefreshFailedTransient)}
	}

	g, refreshAt := m.accept(d, old, answer)
	rotated := g.Refresh != old.Refresh
	detail.Scope, detail.HasRefreshToken, detail.After, detail.Rotated = g.Scope, new(g.Refresh != ""), expiries(g), &rotated
	r := keeper.Result{Grant: g, RefreshAt: refreshAt, Done: report(history.RefreshSucceeded)}
	if rotated {
		e := d.event(key, history.RefreshRotationPersistenceFailed, actor, detail)
		e.Detail.ErrorClass = "storage"
		r.Unstored = func(ctx context.Context) error { return history.NewPostgres(m.pool).Insert(ctx, e) }
	}
	return r
}

// accept merges a reply into the grant that it renews, and plans the next refresh.
func (m *Manager) accept(d Definition, old keeper.Grant, r reply) (g keeper.Grant, refreshAt time.Time) {
	now := time.Now()
	g = keeper.Grant{Access: string(r.AccessToken), Scope: cmp.Or(string(r.Scope), old.Scope, d.scope())}
	lifetime := time.Duration(r.ExpiresIn)
	var refreshLifetime time.Duration
	if d.Grant == AuthorizationCode {
		g.Refresh = cmp.Or(string(r.RefreshToken), old.Refresh)
		if g.Refresh == "" { // nothing to do but let it lapse, if it ever does
			if lifetime > 0 {
				g.ExpiresAt = now.Add(lifetime)
			}
			return g, g.ExpiresAt
		}
		// An expiry that was not stated again is kept only for the same token. One
		// stated as zero is unknown.
		switch stated := cmp.Or(r.RefreshExpiresIn, r.RefreshTokenExpiresIn); {
		case stated == nil && g.Refresh == old.Refresh:
			g.RefreshExpiresAt = old.RefreshExpiresAt
		case stated != nil && *stated > 0:
			refreshLifetime = time.Duration(*stated)
			g.RefreshExpiresAt = now.Add(refreshLifetime)
		}
	}
	lifetime = cmp.Or(lifetime, m.cfg.DefaultLifetime)
	g.ExpiresAt = now.Add(lifetime)
	return g, now.Add(m.policy.RefreshAfter(min(lifetime, cmp.Or(refreshLifetime, lifetime))))
}

func renewable(g keeper.Grant) bool {
	return g.Refresh != "" && (g.RefreshExpiresAt.IsZero() || time.Now().Before(g.RefreshExpiresAt))
}

func expiries(g keeper.Grant) history.Expiries {
	return history.Expiries{Access: g.ExpiresAt.UTC(), Refresh: g.RefreshExpiresAt.UTC()}
}

// millisSince rounds up, so that a call that was made never reads as none.
func millisSince(t time.Time) int64 { return time.Since(t).Milliseconds() + 1 }
