package keeper

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/lockstep-cache/lockstep/credential/internal/meter"
)

const (
	// maxFlights bounds the background mints that one replica runs at once.
	maxFlights = 32
	// The keep-alive reads the schedule on every change, but not more often than
	// minPause, and in any case after maxPause, or retryPause while work is overdue.
	minPause, retryPause, maxPause = 10 * time.Millisecond, time.Second, 30 * time.Second
)

// keepAlive starts each mint when it falls due. Every replica tries, and the
// lock picks one.
func (k *Keeper) keepAlive() {
	for failing := false; ; {
		changed := k.nextChange()
		pause, err := k.launchDue()
		if err != nil && !failing && k.running.Err() == nil {
			k.log.Warn("cannot read when tokens are due; retrying", "error", err)
		}
		failing = err != nil
		next := time.After(pause)
		time.Sleep(minPause)
		select {
		case <-k.running.Done():
			return
		case <-changed:
		case <-next:
		}
	}
}

// launchDue starts what is due and says how long to wait for the rest.
func (k *Keeper) launchDue() (time.Duration, error) {
	ctx, cancel := context.WithTimeout(k.running, statementTimeout)
	defer cancel()
	var (
		key       Key
		dueIn     *time.Duration
		expiresAt zeronull.Timestamptz
		failures  int
		locked    bool

		reading meter.Reading
		due     []Key
		pause   = maxPause
	)
	rows, _ := k.cfg.Pool.Query(ctx, `
		SELECT kind, name, CASE WHEN refresh_at IS NOT NULL THEN lockstep.micros(least(greatest(refresh_at, locked_until) - now(), '1 hour')) * 1000 END,
		       expires_at, failures, lock_id IS NOT NULL
		FROM lockstep_credential.credentials WHERE `+inScope+` ORDER BY refresh_at`, k.cfg.Only)
	_, err := pgx.ForEachRow(rows, []any{&key.Kind, &key.Name, &dueIn, &expiresAt, &failures, &locked}, func() error {
		switch {
		case !k.cfg.Policy.Open(failures):
			reading.Closed++
		case locked:
			reading.HalfOpen++
		default:
			reading.Open++
		}
		if t := time.Time(expiresAt); !t.IsZero() && (reading.FirstExpiry.IsZero() || t.Before(reading.FirstExpiry)) {
			reading.FirstExpiry = t
		}
		switch {
		case dueIn == nil:
		case *dueIn > 0:
			pause = min(pause, *dueIn)
		default:
			due, pause = append(due, key), min(pause, retryPause)
		}
		return nil
	})
	if err != nil {
		return retryPause, err
	}
	k.reading.Store(&reading)
	for _, key := range due {
		k.launch(key, demand{cause: Schedule})
	}
	return pause, nil
}
