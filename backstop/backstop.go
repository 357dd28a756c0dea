// Package backstop is the durable invalidation log: writers append tags to it in
// their own transactions, and readers follow it with a cursor that misses
// nothing, in whatever order those transactions commit.
//
// Most programs call only [Append] and [Trace], and leave [Read] and [Prune] to
// package fanout. The log lives in the schema that migrations.Coherence installs.
//
// # SQL functions
//
//	lockstep.watch(table, template, ...)
//	lockstep.watch_as(name, table, template, ...)
//	lockstep.unwatch(table)
//	lockstep.unwatch_as(name, table)
//	lockstep.invalidate(tag, ...)
//	CALL lockstep.confirm()
//
// The function watch installs triggers that log a tag for each template and each
// row that a statement inserts, updates (the old row and the new) or deletes.
// Cascades, partitions, children and replicated writes are included. Only the table's
// owner can call it. Calling it again adds templates; a new template replaces an
// earlier one only if both begin with the same text up to their first column. The
// function unwatch removes them all. Each name, of up to 40 of a-z, 0-9 and _, is a
// watch of its own. One small function, lockstep.watch_<hash>, is kept for each list
// of templates ever used. Package fanout's nodes notice DDL.
//
// In a template, braces enclose a column's exact name: 'user:{id}'. It may also
// be a constant, such as 'settings'. A NULL column drops that tag. A value appears
// as psql prints it with default settings in UTC, whatever the writer has set, so a
// boolean is t or f. A template may end in {hash{a}{b}}, which stands for
// hash_record_extended(ROW(a, b), 0) and is the same for all values that are equal.
// A watch may have 32 templates, each of 1,024 bytes and 32 columns; beyond that,
// for an unknown or virtual column or for a foreign partition, watch fails.
//
// The function invalidate is [Append] for SQL. It skips NULL and empty tags. The
// procedure confirm is fanout's Node.Confirm for SQL.
//
// # Classes
//
// A tag's class is its text up to and including the first colon: "user:" for "user:42".
// Logging a class flushes every entry with a tag of that class. A template that has no
// colon before its first column has no class, and every cache is flushed in its place.
//
// A write never fails for its tags. Its watch's classes are flushed instead for a tag
// over 1,024 bytes, a TRUNCATE, more than 10,000 tags from one statement, or more than
// 10,000 replicated rows, or rows of partitioned or inherited tables, in one transaction.
// The same happens, with a warning, from when a watched column is renamed or dropped
// until watch is called again.
package backstop

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

// Everything is the tag that flushes every cache.
const Everything = "*"

// DB is a pgx.Tx, a *pgx.Conn or a *pgxpool.Pool.
type DB interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// Append logs tags and wakes every replica when db's transaction commits. Pass
// the transaction that makes the change, so that both commit or neither does.
//
// Empty tags are skipped. A tag over 1,024 bytes is logged as its class, or as [Everything]
// if it has none, and so is each of more than 10,000 tags in one call. Append includes the effect of [Trace].
func Append(ctx context.Context, db DB, tags ...string) error {
	if len(tags) == 0 {
		return nil
	}
	var row pgx.Row
	if parent := traceparent(ctx); parent != "" {
		row = db.QueryRow(ctx,
			`SELECT lockstep.invalidate(VARIADIC $1::text[]) FROM set_config('lockstep.traceparent', $2, true)`, tags, parent)
	} else {
		row = db.QueryRow(ctx, `SELECT lockstep.invalidate(VARIADIC $1::text[])`, tags)
	}
	if err := row.Scan(nil); err != nil {
		return fmt.Errorf("backstop: append: %w", err)
	}
	return nil
}

// Trace makes the log rows that tx writes from now on carry the span of ctx, so
// that each replica can link its application of them to it. Without a sampled
// span it makes no query.
func Trace(ctx context.Context, tx pgx.Tx) error {
	parent := traceparent(ctx)
	if parent == "" {
		return nil
	}
	if _, err := tx.Exec(ctx, `SELECT set_config('lockstep.traceparent', $1, true)`, parent); err != nil {
		return fmt.Errorf("backstop: trace: %w", err)
	}
	return nil
}

const traceparentKey = "traceparent"

func traceparent(ctx context.Context) string {
	if !trace.SpanContextFromContext(ctx).IsSampled() {
		return ""
	}
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[traceparentKey]
}

// maxSpans bounds the spans of a batch; it is OpenTelemetry's default limit on links.
const maxSpans = 128

// spans parses the distinct, well-formed values among parents.
func spans(parents []string) []trace.SpanContext {
	var found []trace.SpanContext
	seen := map[string]bool{}
	for _, parent := range parents {
		if seen[parent] {
			continue
		}
		seen[parent] = true
		ctx := propagation.TraceContext{}.Extract(context.Background(), propagation.MapCarrier{traceparentKey: parent})
		if span := trace.SpanContextFromContext(ctx); span.IsValid() {
			found = append(found, span)
		}
		if len(found) == maxSpans {
			break
		}
	}
	return found
}
