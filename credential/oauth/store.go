package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/internal/keeper"
)

// row is a connection as stored, in the order of selectRows.
type row struct {
	Kind, Name, Owner    string
	Definition           Definition
	ClientSecret, Token  []byte // sealed
	RefreshAt            zeronull.Timestamptz
	Failures             int
	LastError            string
	CreatedAt, UpdatedAt time.Time
}

const selectRows = `
	SELECT kind, name, owner, definition, client_secret, token, refresh_at, failures, last_error, created_at, updated_at
	FROM lockstep_credential.credentials `

func read(ctx context.Context, db history.DB, key Key, lock string) (row, error) {
	if err := key.Validate(); err != nil {
		return row{}, err
	}
	rows, _ := db.Query(ctx, selectRows+`WHERE kind = $1 AND name = $2 `+lock, key.Kind, key.Name)
	r, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[row])
	if errors.Is(err, pgx.ErrNoRows) {
		err = fmt.Errorf("%v: %w", key, ErrNotFound)
	}
	return r, err
}

// change runs fn in a transaction that has locked the connection's row.
func change(ctx context.Context, db DB, key Key, fn func(pgx.Tx, row) error) error {
	return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		r, err := read(ctx, tx, key, "FOR UPDATE")
		if err != nil {
			return err
		}
		return fn(tx, r)
	})
}

func (m *Manager) describe(r row) Connection {
	key := Key{r.Kind, r.Name}
	g, err := m.keeper.Open(keeper.Key(key), r.Token)
	c := Connection{
		Key: key, Definition: r.Definition, Owner: r.Owner, HasClientSecret: r.ClientSecret != nil,
		GrantedScope: g.Scope, HasRefreshToken: g.Refresh != "",
		ExpiresAt: g.ExpiresAt.UTC(), RefreshExpiresAt: g.RefreshExpiresAt.UTC(), NextRefreshAt: time.Time(r.RefreshAt).UTC(),
		Failures: r.Failures, BreakerOpen: m.policy.Open(r.Failures), LastError: r.LastError,
		CreatedAt: r.CreatedAt.UTC(), UpdatedAt: r.UpdatedAt.UTC(),
	}
	switch {
	case err != nil: // still listed, so that it can be reconnected or deleted
		c.Status, c.LastError = StatusFailing, err.Error()
	case r.Failures > 0:
		c.Status = StatusFailing
	case r.Token != nil:
		c.Status = StatusConnected
	case c.Grant == ClientCredentials:
		c.Status = StatusPending
	default:
		c.Status = StatusNotConnected
	}
	return c
}

// Get reads a connection from Postgres.
func (m *Manager) Get(ctx context.Context, key Key) (Connection, error) {
	r, err := read(ctx, m.pool, key, "")
	if err != nil {
		return Connection{}, err
	}
	return m.describe(r), nil
}

// List reads every connection from Postgres, by kind and name.
func (m *Manager) List(ctx context.Context) ([]Connection, error) {
	rows, _ := m.pool.Query(ctx, selectRows+`WHERE kind <> '' ORDER BY kind COLLATE "C", name COLLATE "C"`)
	return pgx.CollectRows(rows, func(cr pgx.CollectableRow) (Connection, error) {
		r, err := pgx.RowToStructByPos[row](cr)
		return m.describe(r), err
	})
}

// Save creates or replaces a connection on behalf of actor, without calling its
// provider. One by client credentials gets its token in the background.
//
// The token is deleted if the grant type, the token URL or the client id
// changes, and for client credentials if its scopes or token parameters do.
// Otherwise it is kept. It is refreshed at once if the connection is failing or
// its default lifetime changes.
func (m *Manager) Save(ctx context.Context, db DB, actor string, s Spec) (saved Connection, err error) {
	if err := s.validate(); err != nil {
		return Connection{}, err
	}
	s.ClientAuth, s.Scopes = cmp.Or(s.ClientAuth, AuthBasic), append([]string{}, s.Scopes...)
	definition, err := json.Marshal(s.Definition)
	if err != nil {
		return Connection{}, err
	}
	err = pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		// The upsert locks the row, whether it is new or not.
		if _, err := tx.Exec(ctx, `
			INSERT INTO lockstep_credential.credentials (kind, name, definition) VALUES ($1, $2, '{}')
			ON CONFLICT (kind, name) DO UPDATE SET updated_at = now()`, s.Kind, s.Name); err != nil {
			return err
		}
		old, err := read(ctx, tx, s.Key, "")
		if err != nil {
			return err
		}
		var secret []byte
		switch {
		case s.ClientSecret != "":
			secret = m.sealer.Seal([]byte(s.ClientSecret), secretBinding(s.Key, s.Definition))
		case s.sameClient(old.Definition):
			secret = old.ClientSecret
		}
		if secret == nil && s.Grant == ClientCredentials {
			return fmt.Errorf("%w: client_secret is required for %s", ErrInvalid, ClientCredentials)
		}
		if secret == nil && s.NoPKCE {
			return fmt.Errorf("%w: no_pkce needs a client_secret, or anyone who saw a code could use it", ErrInvalid)
		}
		if _, err := tx.Exec(ctx, `
			UPDATE lockstep_credential.credentials
			SET owner = $3, definition = $4, client_secret = $5, failures = 0, retry_at = NULL,
			    refresh_at = CASE WHEN failures > 0 OR $6 AND token IS NOT NULL THEN now() ELSE refresh_at END,
			    last_error = CASE WHEN failures > 0 THEN '' ELSE last_error END
			WHERE kind = $1 AND name = $2`, s.Kind, s.Name, s.Owner, string(definition), secret,
			s.DefaultLifetimeSeconds != old.Definition.DefaultLifetimeSeconds); err != nil {
			return err
		}
		// A flow does not outlast the definition under which it began.
		if !s.keepsToken(old.Definition) || s.Issuer != old.Definition.Issuer || s.NoPKCE != old.Definition.NoPKCE {
			if _, err := tx.Exec(ctx, `DELETE FROM lockstep_credential.flows WHERE kind = $1 AND name = $2`, s.Kind, s.Name); err != nil {
				return err
			}
		}
		if !s.keepsToken(old.Definition) {
			if err := m.startOver(ctx, tx, actor, s, old); err != nil {
				return err
			}
		}
		r, err := read(ctx, tx, s.Key, "")
		saved = m.describe(r)
		return err
	})
	return saved, err
}

func (d Definition) keepsToken(old Definition) bool {
	return d.Grant == old.Grant && d.sameClient(old) &&
		(d.Grant == AuthorizationCode || d.scope() == old.scope() && maps.Equal(d.TokenParams, old.TokenParams))
}

// startOver discards the token of a connection's old definition.
func (m *Manager) startOver(ctx context.Context, tx pgx.Tx, actor string, s Spec, old row) error {
	var refreshAt time.Time
	if s.Grant == ClientCredentials {
		refreshAt = time.Now()
	}
	if old.Token != nil {
		m.recordDeletion(ctx, tx, actor, old, "connection_redefined")
	}
	return m.keeper.Replace(ctx, tx, keeper.Key(s.Key), keeper.Grant{}, refreshAt)
}

// Delete removes a connection and its token on behalf of actor. Its history
// stays. The provider is not told.
func (m *Manager) Delete(ctx context.Context, db DB, actor string, key Key) error {
	return change(ctx, db, key, func(tx pgx.Tx, r row) error {
		m.recordDeletion(ctx, tx, actor, r, "connection_deleted")
		_, err := tx.Exec(ctx, `DELETE FROM lockstep_credential.credentials WHERE kind = $1 AND name = $2`, key.Kind, key.Name)
		return err
	})
}

func (m *Manager) recordDeletion(ctx context.Context, tx pgx.Tx, actor string, r row, reason string) {
	c := m.describe(r)
	m.record(ctx, tx, c.event(c.Key, history.TokenDeletedAdmin, actor, history.Detail{
		Reason: reason, Scope: c.GrantedScope, HasRefreshToken: &c.HasRefreshToken,
		Before: history.Expiries{Access: c.ExpiresAt, Refresh: c.RefreshExpiresAt},
	}))
}

// secretBinding includes the token URL, so that editing the row cannot send the
// client's secret elsewhere.
func secretBinding(key Key, d Definition) string {
	return keeper.Key(key).Binding("client-secret/" + d.TokenURL)
}

// client opens what is needed to call a connection's token endpoint.
func (m *Manager) client(key Key, d Definition, sealedSecret []byte) (client, error) {
	c := client{Definition: d, transport: m.cfg.Transport}
	if sealedSecret != nil {
		secret, err := m.sealer.Open(sealedSecret, secretBinding(key, d))
		if err != nil {
			return c, fmt.Errorf("open the client secret: %w", err)
		}
		c.secret = string(secret)
	}
	return c, nil
}
