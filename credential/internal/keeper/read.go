package keeper

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/internal/pace"
)

// readTimeout makes a replica that has lost its database fail quickly.
const readTimeout = 2 * time.Second

// record is a replica's copy of a row. It leaves out the refresh token.
type record struct {
	owner     string
	token     credential.Token
	version   string
	mintable  bool
	failures  int
	lastError string
	// By this replica's clock.
	retryAt, lockedUntil time.Time
	cooldown             pace.Cooldown
}

func (k *Keeper) load(ctx context.Context, keys []Key, b *cache.Batch[Key, *record]) error {
	var (
		kinds, names                    []string
		key                             Key
		row                             record
		sealed                          []byte
		retryIn, lockLeft, cooldownLeft time.Duration
	)
	for _, key := range keys {
		kinds, names = append(kinds, key.Kind), append(names, key.Name)
	}
	rows, _ := k.cfg.Node.Query(ctx, `
		SELECT kind, name, owner, token, version::text, token IS NOT NULL OR refresh_at IS NOT NULL, failures, last_error,
		       coalesce(lockstep.micros(retry_at - now()), 0) * 1000, coalesce(lockstep.micros(locked_until - now()), 0) * 1000,
		       refusals, coalesce(lockstep.micros(cooldown_until - now()), 0) * 1000
		FROM lockstep_credential.credentials WHERE (kind, name) IN (SELECT * FROM unnest($1::text[], $2::text[]))`, kinds, names)
	_, err := pgx.ForEachRow(rows,
		[]any{&key.Kind, &key.Name, &row.owner, &sealed, &row.version, &row.mintable, &row.failures, &row.lastError, &retryIn, &lockLeft,
			&row.cooldown.Refusals, &cooldownLeft},
		func() error {
			r := row
			grant, err := k.Open(key, sealed)
			r.token, r.retryAt, r.lockedUntil = grant.Token(), time.Now().Add(retryIn), time.Now().Add(lockLeft)
			r.cooldown.Until = time.Now().Add(cooldownLeft)
			if err != nil {
				b.Fail(key, err)
			} else {
				b.Put(key, &r)
			}
			return nil
		})
	return err
}

// preload holds every row on a replica that may have to serve through an outage.
func (k *Keeper) preload() *cache.Preload[Key] {
	if k.cfg.Node.Status().Quorum == nil {
		return nil
	}
	return &cache.Preload[Key]{
		List: func(ctx context.Context, after *Key, limit int) ([]Key, error) {
			after = cmp.Or(after, new(Key))
			rows, _ := k.cfg.Node.Query(ctx, `SELECT kind, name FROM lockstep_credential.credentials
				WHERE `+inScope+` AND (kind, name) > ($2, $3) ORDER BY kind, name LIMIT $4`, k.cfg.Only, after.Kind, after.Name, limit)
			return pgx.CollectRows(rows, pgx.RowToStructByPos[Key])
		},
		KeyOf: func(tag string) (Key, bool) {
			rest, ours := strings.CutPrefix(tag, tagPrefix)
			kind, name, _ := strings.Cut(rest, "/")
			return Key{kind, name}, ours && (k.cfg.Only == "" && kind != "" || kind == "" && name == k.cfg.Only)
		},
	}
}

// Owner restricts Token to the rows of one owner. The zero value allows any.
type Owner struct {
	Check bool
	ID    string
}

func (k *Keeper) read(ctx context.Context, key Key, owner Owner) (*record, error) {
	r, err := k.records.Get(ctx, key)
	switch {
	case err == nil && owner.Check && owner.ID != r.owner:
		return nil, ErrWrongOwner
	case err == nil:
		return r, nil
	case errors.Is(err, cache.ErrNotFound):
		return nil, ErrNotFound
	case k.running.Err() != nil:
		return nil, credential.ErrClosed
	}
	return nil, err
}
