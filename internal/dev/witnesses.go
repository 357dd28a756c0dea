package dev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const witnessCount, witnessMajority = 3, 2

// A witnessList is the URLs of the replicas that one run made its witnesses.
//
// The database cannot tell a dead witness from one that is cut off, so without a
// majority it has writers wait out the grace. dev can tell, and says so.
type witnessList []string

// forget drops the list, of which a majority has been dead since the given time,
// and reports whether the database is rid of it. Any other list is left alone.
//
// No replica serves on vouches for more than a lease after that, whoever started
// it. The lease need not be waited for if nobody has a grace, or if Postgres has
// restarted, since the next epoch is held for as long.
func (w witnessList) forget(ctx context.Context, databaseURL string, deadSince time.Time) (gone bool, err error) {
	if len(w) == 0 {
		return true, nil
	}
	list := strings.Join(slices.Sorted(slices.Values(w)), " ")
	var b pgx.Batch
	b.Queue(`SELECT lockstep.lock_fleet()`)
	b.Queue(`
		SELECT lockstep.forget_witnesses() FROM lockstep.longest_lease
		WHERE lockstep.witness_list() = $1 AND (lease < $2 OR NOT EXISTS (
			SELECT FROM lockstep.current_epoch, lockstep.roster r
			WHERE r.grace IS NOT NULL AND r.grace_left > '0'))`, list, time.Since(deadSince))
	b.Queue(`SELECT lockstep.witness_list() <> $1`, list).QueryRow(func(row pgx.Row) error { return row.Scan(&gone) })
	err = send(ctx, databaseURL, &b)
	return gone, err
}

// forgetLastRun drops the list of an earlier run, however that run ended.
func (w witnessList) forgetLastRun(ctx context.Context, databaseURL string, out io.Writer) error {
	if !poll(ctx, handoverTime, func() bool { return len(listening(w)) < witnessMajority }) {
		return fmt.Errorf("the replicas of an earlier run still listen at %s; end those processes first", strings.Join(listening(w), ", "))
	}
	for deadSince, first := time.Now(), true; ; first = false {
		if gone, err := w.forget(ctx, databaseURL, deadSince); err != nil {
			return fmt.Errorf("drop the witnesses of the last run: %w", err)
		} else if gone {
			return nil
		}
		if first {
			fmt.Fprintln(out, "Waiting one lease, because a replica of the last run did not leave cleanly.")
		}
		wait.For(ctx, pollEvery)
	}
}

// listening returns those of the given URLs that accept a connection.
func listening(candidates []string) (urls []string) {
	for _, url := range candidates {
		if conn, err := net.DialTimeout("tcp", strings.TrimPrefix(url, "http://"), time.Second); err == nil {
			conn.Close()
			urls = append(urls, url)
		}
	}
	return urls
}

// keepForgetting is for a run that has lost its majority. It goes on until ctx
// ends, because a survivor brings the list back when Postgres restarts.
func (w witnessList) keepForgetting(ctx context.Context, databaseURL string) {
	for deadSince := time.Now(); wait.For(ctx, time.Second); {
		_, _ = w.forget(ctx, databaseURL, deadSince) // Postgres may be stopped
	}
}

// awaitWitnesses waits until every replica has reported that its list is in force.
// On a shared database that may never be, and the error says why.
func (f *fleet) awaitWitnesses(ctx context.Context, out io.Writer) (err error) {
	inForce := func() bool {
		var waiting int
		var problem string
		var b pgx.Batch
		b.Queue(`
			SELECT count(*), coalesce(max(problem), 'a replica has not taken up the list')
			FROM unnest($1::text[]) AS ours (address)
			LEFT JOIN lockstep.roster r ON r.address = ours.address AND epoch = (SELECT token FROM lockstep.current_epoch) AND NOT departed,
			LATERAL (SELECT health::jsonb ->> 'witness_problem') h (problem)
			WHERE (grace IS NOT NULL AND problem IS NULL) IS NOT TRUE`, f.liveURLs(),
		).QueryRow(func(row pgx.Row) error { return row.Scan(&waiting, &problem) })
		if err = send(ctx, f.databaseURL, &b); err == nil && waiting > 0 {
			err = errors.New(problem)
		}
		return err == nil
	}
	if poll(ctx, 3*time.Second, inForce) || ctx.Err() != nil {
		return ctx.Err()
	}
	fmt.Fprintf(out, "Waiting up to %v for the witnesses, which usually takes two fifths of a lease.\n", f.patience())
	if poll(ctx, f.patience(), inForce) {
		return nil
	}
	return fmt.Errorf("the witnesses are not in force, and until they are the fleet will not serve through an outage: %w", err)
}
