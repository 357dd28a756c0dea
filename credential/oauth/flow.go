package oauth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/oauth2"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/internal/keeper"
)

// Connect begins an authorization-code flow on behalf of actor, and returns the
// URL for a person to visit. The provider sends them back to redirectURL, where
// any replica can call Exchange and Complete. A token that the connection
// already has is served until then.
func (m *Manager) Connect(ctx context.Context, db DB, actor string, key Key, redirectURL string) (authorizeURL string, err error) {
	if u, err := url.Parse(redirectURL); err != nil || u.Host == "" || checkText("", redirectURL, maxField) != nil {
		return "", fmt.Errorf("%w: the redirect URL must be absolute", ErrInvalid)
	}
	state := rand.Text() + rand.Text()
	err = change(ctx, db, key, func(tx pgx.Tx, r row) error {
		d := r.Definition
		if d.Grant != AuthorizationCode {
			return fmt.Errorf("%w: %v uses %s, which needs no connecting", ErrInvalid, key, d.Grant)
		}
		u, err := url.Parse(d.AuthorizeURL)
		if err != nil {
			return fmt.Errorf("%w: authorize_url is malformed", ErrInvalid)
		}
		q := u.Query()
		q.Set("response_type", "code")
		q.Set("client_id", d.ClientID)
		q.Set("redirect_uri", redirectURL)
		q.Set("state", state)
		var verifier string
		if !d.NoPKCE {
			verifier = oauth2.GenerateVerifier()
			q.Set("code_challenge", oauth2.S256ChallengeFromVerifier(verifier))
			q.Set("code_challenge_method", "S256")
		}
		if len(d.Scopes) > 0 {
			q.Set("scope", d.scope())
		}
		u.RawQuery = q.Encode()
		authorizeURL = u.String()

		m.record(ctx, tx, d.event(key, history.ConnectStarted, actor, history.Detail{Scope: d.scope()}))
		_, err = tx.Exec(ctx, `
			WITH abandoned AS (
				DELETE FROM lockstep_credential.flows WHERE kind = $2 AND name = $3 AND expires_at < now() - interval '1 hour'
			)
			INSERT INTO lockstep_credential.flows (state_hash, kind, name, verifier, redirect_uri, actor, expires_at)
			VALUES ($1, $2, $3, $4, $5, $6, now() + $7::interval)`,
			hash(state), key.Kind, key.Name, m.sealer.Seal([]byte(verifier), keeper.Key(key).Binding("verifier")),
			redirectURL, actor, m.cfg.StateLifetime)
		return err
	})
	if err != nil {
		return "", err
	}
	return authorizeURL, nil
}

// Authorization is a grant that a provider has issued and that is not stored yet.
type Authorization struct {
	Key Key
	// Actor began the flow.
	Actor string

	stateHash []byte
	grant     *keeper.Grant // a pointer, so that printing shows no token
	refreshAt time.Time
	took      int64
}

// Exchange takes the query of the provider's redirect, uses up its state, and
// trades its code for a grant. Pass that to Complete. The state alone identifies
// the flow, whose [Options.Issuer] is checked before anything else is believed.
// The call to the provider outlives ctx.
func (m *Manager) Exchange(ctx context.Context, callback url.Values) (*Authorization, error) {
	code, denial := callback.Get("code"), callback.Get("error")
	if code == "" && denial == "" {
		return nil, fmt.Errorf("%w: the callback has neither a code nor an error", ErrInvalid)
	}
	var (
		a                = Authorization{stateHash: hash(callback.Get("state"))}
		d                Definition
		verifier, secret []byte
		redirectURL      string
	)
	err := m.pool.QueryRow(ctx, `
		UPDATE lockstep_credential.flows f SET used = true FROM lockstep_credential.credentials c
		WHERE state_hash = $1 AND NOT used AND f.expires_at > now() AND (c.kind, c.name) = (f.kind, f.name)
		RETURNING f.kind, f.name, actor, verifier, redirect_uri, definition, client_secret`, a.stateHash,
	).Scan(&a.Key.Kind, &a.Key.Name, &a.Actor, &verifier, &redirectURL, &d, &secret)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, ErrInvalidState
	}
	if err != nil {
		return nil, err
	}
	refused := func(f *failure) error {
		m.cfg.Logger.WarnContext(ctx, "connecting failed", "credential", a.Key.String(), "error", f.message)
		m.record(ctx, m.pool, d.event(a.Key, history.ConnectFailed, a.Actor, history.Detail{ErrorClass: f.class, ErrorCode: f.code}))
		return fmt.Errorf("%v: %w: %s", a.Key, ErrNotAuthorized, f.message)
	}
	if amiss := d.wrongIssuer(callback["iss"]); amiss != "" {
		return nil, refused(&failure{class: "issuer", message: amiss})
	}
	if denial != "" {
		denial = errorCode(denial)
		return nil, refused(&failure{class: "provider_error", code: denial, message: "it answered with the error " + denial})
	}

	if verifier, err = m.sealer.Open(verifier, keeper.Key(a.Key).Binding("verifier")); err != nil {
		return nil, fmt.Errorf("open the PKCE verifier: %w", err)
	}
	c, err := m.client(a.Key, d, secret)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), m.policy.MintTimeout)
	defer cancel()
	began := time.Now()
	form := url.Values{"grant_type": {string(AuthorizationCode)}, "code": {code}, "redirect_uri": {redirectURL}}
	if len(verifier) > 0 {
		form.Set("code_verifier", string(verifier))
	}
	answer, f := c.call(ctx, form)
	if f != nil {
		return nil, refused(f)
	}
	r := m.accept(d, keeper.Grant{}, answer)
	a.grant, a.refreshAt, a.took = &r.Grant, r.RefreshAt, millisSince(began)
	return &a, nil
}

// Complete stores what Exchange returned in place of any earlier grant. It fails
// with [ErrInvalidState] if the connection was deleted or redefined meanwhile.
func (m *Manager) Complete(ctx context.Context, db DB, a *Authorization) error {
	err := change(ctx, db, a.Key, func(tx pgx.Tx, r row) error {
		tag, err := tx.Exec(ctx, `DELETE FROM lockstep_credential.flows WHERE state_hash = $1 AND kind = $2 AND name = $3`,
			a.stateHash, a.Key.Kind, a.Key.Name)
		if err != nil {
			return err
		}
		if tag.RowsAffected() == 0 {
			return ErrInvalidState
		}
		old := m.describe(r)
		m.record(ctx, tx, r.Definition.event(a.Key, history.ConnectCompleted, a.Actor, history.Detail{
			Scope: a.grant.Scope, HasRefreshToken: new(a.grant.Refresh != ""), DurationMS: a.took,
			Before: history.Expiries{Access: old.ExpiresAt, Refresh: old.RefreshExpiresAt}, After: expiries(*a.grant),
		}))
		return m.keeper.Replace(ctx, tx, keeper.Key(a.Key), *a.grant, a.refreshAt)
	})
	if errors.Is(err, ErrNotFound) {
		return ErrInvalidState
	}
	return err
}

// hash is how a state is stored, so that reading the table is not enough to
// finish someone else's flow.
func hash(state string) []byte {
	sum := sha256.Sum256([]byte(state))
	return sum[:]
}
