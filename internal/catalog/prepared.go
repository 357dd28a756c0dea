package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// prepareAfter is how often a connection sends a statement before it prepares it.
	prepareAfter = 10
	// maxCounted bounds the statements that a connection counts, and so those that it prepares.
	maxCounted = 200
	// prepareTimeout bounds how long that can hold up the reply to a write that has committed.
	prepareTimeout = time.Second
)

// repeats counts how often one connection has sent each statement of a write. Planning those
// is most of what issuing costs Postgres. They are prepared one by one, as they prove to be
// worth it, since a new connection would otherwise spend a round trip on each.
//
// Loads are never prepared: a plan from when a table was small would outlive a large import.
type repeats struct {
	sent map[string]int
	// A pooler makes up the process id that it gives its client, and may lose prepared statements.
	asked, pooled bool
}

func repeatsOf(conn *pgx.Conn) *repeats {
	const key = "lockstep.repeats"
	data := conn.PgConn().CustomData()
	if data[key] == nil {
		data[key] = &repeats{sent: map[string]int{}}
	}
	return data[key].(*repeats)
}

// prepareRepeated counts the statements, and prepares at most one of them. pgx then finds it by its text.
func prepareRepeated(ctx context.Context, conn *pgx.Conn, statements []statement) error {
	r, due := repeatsOf(conn), ""
	for _, s := range statements {
		n, counted := r.sent[s.sql]
		switch {
		case n == prepareAfter && due == "":
			due = s.sql
		case n == prepareAfter, !counted && len(r.sent) == maxCounted:
			continue
		}
		r.sent[s.sql]++
	}
	if due == "" || r.pooled {
		return nil
	}
	if !r.asked {
		err := conn.QueryRow(ctx, `SELECT pg_backend_pid() <> $1::bigint`, pgx.QueryExecModeExec, conn.PgConn().PID()).Scan(&r.pooled)
		if r.asked = err == nil; err != nil || r.pooled {
			return err
		}
	}
	_, err := conn.Prepare(ctx, due, due)
	return err
}
