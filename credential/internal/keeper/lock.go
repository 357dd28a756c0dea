package keeper

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"
)

const (
	statementTimeout = 5 * time.Second
	maxErrorLength   = 1000

	// inScope selects the keeper's rows, given Config.Only as $1.
	inScope = `CASE WHEN $1 = '' THEN kind <> '' ELSE kind = '' AND name = $1 END`
	// held selects the row of a lock, while it is still that lock's.
	held     = `kind = $1 AND name = $2 AND lock_id = $3`
	unlocked = `lock_id = NULL, locked_until = NULL, contested = false`
	healthy  = `failures = 0, retry_at = NULL`
)

// A mintLock is the right to mint for one row. It is kept in the row, and lapses.
type mintLock struct {
	job      Job
	id       string
	version  string
	sealed   []byte
	failures int
}

func (k *Keeper) lockDuration() time.Duration { return k.cfg.Policy.MintTimeout + k.margin }

// acquire locks the row if it is free and still needs a mint, and reads it in the
// same statement. It returns nil otherwise.
//
// A lapsed lock is taken in two steps, a margin apart. Its holder may be alive,
// with a rotated token that it could not store while the database was away.
//
// A refusal starts its cooldown here, so that no outcome can skip it. It also
// makes the row due, so that the keep-alive mints if this replica does not.
func (k *Keeper) acquire(key Key, d demand) (*mintLock, error) {
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	l := mintLock{job: Job{Key: key, Cause: d.cause, Actor: d.actor}}
	cooldown := k.cfg.Policy.Cool(d.seen.cooldown)
	var notice bool
	err := k.cfg.Pool.QueryRow(ctx, `
		UPDATE lockstep_credential.credentials SET
			lock_id        = CASE WHEN lock_id IS NULL OR contested THEN gen_random_uuid() ELSE lock_id END,
			locked_until   = now() + CASE WHEN lock_id IS NULL OR contested THEN $4::interval ELSE $5::interval END,
			contested      = lock_id IS NOT NULL AND NOT contested,
			refresh_at     = CASE $3 WHEN 'refusal' THEN now() ELSE refresh_at END,
			refusals       = CASE $3 WHEN 'refusal' THEN $8 ELSE refusals END,
			cooldown_until = CASE $3 WHEN 'refusal' THEN now() + $9::interval ELSE cooldown_until END
		WHERE kind = $1 AND name = $2 AND (lock_id IS NULL OR locked_until <= now())
		  AND CASE $3::text
		      WHEN 'schedule' THEN refresh_at <= now()
		      WHEN 'expiry'   THEN version::text = $6 AND coalesce(retry_at <= now(), true)
		      WHEN 'refusal'  THEN version::text = $6 AND failures = 0 AND coalesce(cooldown_until <= now(), true)
		      WHEN 'request'  THEN version::text = $6 AND failures = $7 END
		RETURNING contested, lock_id::text, version::text, token, failures, definition::text, client_secret`,
		key.Kind, key.Name, string(d.cause), k.lockDuration(), k.margin, d.seen.version, d.seen.failures, cooldown.Refusals, until(cooldown.Until),
	).Scan(&notice, &l.id, &l.version, &l.sealed, &l.failures, &l.job.Definition, &l.job.ClientSecret)
	switch {
	case errors.Is(err, pgx.ErrNoRows) || notice:
		return nil, nil
	case err != nil:
		return nil, wrap("lock", err)
	}
	return &l, nil
}

// update changes the lock's row, and reports whether it matched. The key and
// the lock are $1 to $3.
func (k *Keeper) update(l *mintLock, set string, args ...any) (bool, error) {
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	tag, err := k.cfg.Pool.Exec(ctx, `UPDATE lockstep_credential.credentials SET `+set,
		append([]any{l.job.Kind, l.job.Name, l.id}, args...)...)
	return tag.RowsAffected() > 0, err
}

func (k *Keeper) release(l *mintLock) error {
	_, err := k.update(l, unlocked+` WHERE `+held)
	return wrap("release", err)
}

func (k *Keeper) extend(l *mintLock) error {
	_, err := k.update(l, `locked_until = now() + $4::interval, contested = false WHERE `+held, k.lockDuration())
	return err
}

// store writes a new grant unless a newer one is there. A holder whose lock has
// been taken over may still store, as long as its successor has not: its grant
// is then the newest that is known. The successor's lock stands, and lets it
// store in turn. The lock's id becomes the version, so that storing again after
// a lost reply succeeds.
func (k *Keeper) store(l *mintLock, r Result) (bool, error) {
	sealed, err := k.seal(l.job.Key, r.Grant)
	if err != nil {
		return false, err
	}
	var (
		refreshIn, retryIn = until(r.RefreshAt), (*time.Duration)(nil)
		failures           int
		lastError          string
	)
	if r.Err != nil {
		failures, lastError = l.failures+1, storable(r.Err)
		background, onDemand := k.cfg.Policy.Retry(failures)
		refreshIn, retryIn = &background, &onDemand
	} else if r.Rest {
		retryIn = refreshIn
	}
	return k.update(l, `
		token = $5, expires_at = $6, refresh_at = now() + $7::interval, version = $3,
		retry_at = now() + $8::interval, failures = $9, last_error = $10,
		lock_id = nullif(lock_id, $3),
		locked_until = CASE WHEN lock_id <> $3 THEN locked_until END,
		contested = contested AND lock_id <> $3
		WHERE kind = $1 AND name = $2 AND (lock_id = $3 OR version IN ($3, $4))`,
		l.version, sealed, zeronull.Timestamptz(r.Grant.ExpiresAt), refreshIn, retryIn, failures, lastError)
}

// fail counts a failure on the shared breaker and plans the next attempt.
func (k *Keeper) fail(l *mintLock, cause error) (bool, error) {
	background, onDemand := k.cfg.Policy.Retry(l.failures + 1)
	return k.conclude(l, cause,
		`failures = failures + 1, refresh_at = now() + $6::interval, retry_at = now() + $7::interval`, background, onDemand)
}

// drop deletes a grant that has ended.
func (k *Keeper) drop(l *mintLock, cause error) (bool, error) {
	return k.conclude(l, cause, `token = NULL, expires_at = NULL, refresh_at = NULL, version = $3, `+healthy)
}

// conclude records a failure and releases the lock. If an earlier holder has
// stored a token meanwhile, the failure is not that token's, and is left out.
func (k *Keeper) conclude(l *mintLock, cause error, set string, args ...any) (bool, error) {
	current, err := k.update(l, set+`, last_error = $5, `+unlocked+` WHERE `+held+` AND version = $4`,
		append([]any{l.version, storable(cause)}, args...)...)
	if err != nil || current {
		return current, err
	}
	return false, k.release(l)
}

// storable returns as much of an error's text as a row takes.
func storable(err error) string {
	text := err.Error()
	return strings.ToValidUTF8(strings.ReplaceAll(text[:min(len(text), maxErrorLength)], "\x00", ""), "")
}

// until turns a local time into an interval, which the database adds to its own
// clock. The zero time becomes NULL.
func until(t time.Time) *time.Duration {
	if t.IsZero() {
		return nil
	}
	return new(time.Until(t))
}
