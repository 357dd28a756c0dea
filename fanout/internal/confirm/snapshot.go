package confirm

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

// ErrEpochChanged is for a statement that found another epoch than the node has joined.
var ErrEpochChanged = errors.New("the database began a new epoch")

// A Node is a node as the roster knows it, and its connection.
type Node struct {
	Conn     *session.Conn
	Instance int64
	Epoch    string
}

// A snapshot is a state of the database in which the log tells of every change, DDL included.
type snapshot struct {
	cursor  backstop.Cursor
	takenAt time.Time // when the reply came
	durable bool      // every log row that it sees is known to be durable
	applied bool      // this node has applied all that it sees
}

// A leaseholder is a lockstep.leaseholder, and what lockstep.wait_for last said of it.
type leaseholder struct {
	text string
	id   string
	own  bool          // it is this node, with a lease, and so is passed only by acknowledging
	wait time.Duration // from the snapshot
}

// snapshotSQL returns a row for each leaseholder, or one empty row, unless there is no
// epoch. With $3 false it leaves out all but the node itself. Each row also has the
// signature of the catalog and, unless that is $2, whether a watched table has changed.
const snapshotSQL = `
	SELECT e.token::text, pg_current_snapshot()::text,
	       $3 AND (lockstep.is_durable(pg_current_wal_insert_lsn()) OR lockstep.reported_durable(pg_current_snapshot())),
	       coalesce(h::text, ''), coalesce(h.id, ''), coalesce(w.wait, 0) * 1000, coalesce(h.instance = $1 AND h.lease_left > 0, false),
	       signature, signature <> $2 AND EXISTS (SELECT FROM lockstep.changed_watches())
	FROM (SELECT concat_ws(' ', lockstep.plan_id(), sum(fingerprint),
	          CASE WHEN bool_or(types <> '{}' OR row_security OR marker = 'definitions') THEN lockstep.type_fingerprints() END, (
	          SELECT sum(c.oid::bigint) FROM lockstep.watched x JOIN pg_class c ON relname = x.table_name WHERE x.members = '{}'))
	      FROM lockstep.watched WHERE ARRAY[%s]::regclass[] IS NOT NULL OFFSET 0) catalog(signature),
	     lockstep.current_epoch e
	     LEFT JOIN (lockstep.leaseholders(e) h CROSS JOIN lockstep.wait_for(h, e) w) ON $3 OR h.instance = $1`

// A ddlDetector spares most snapshots the search of the catalog for DDL.
//
// The snapshot's statement names every watched table, so Postgres plans it again after
// DDL on any of them, and lockstep.plan_id then returns a new value. The signature that
// the statement returns is made of that value and of what no plan depends on: the list of
// watches, the users' types and functions, and tables that take the name of a watched table that is missing.
// A signature is trusted in this order:
//
//  1. The statement returns the signature, and the search finds no unseen change.
//  2. The statement is then found to name every watched table.
//  3. As long as the statement returns that signature, there has been no DDL since 1.
//
// Behind a pooler each statement is planned afresh, so no signature comes twice, and
// every snapshot searches.
type ddlDetector struct {
	sql      string
	last     string // the signature that the statement last returned
	repeated bool   // it had returned that before, and found no unseen change
	checked  string // the signature for which step 2 was last done
	trusted  string
}

// A look is the answer to snapshotSQL.
type look struct {
	snapshot
	holders []leaseholder
	changed bool // a table has changed where no trigger saw it, so the log does not tell all
}

// queueLook asks for the leaseholders, or only for the node itself.
func (d *ddlDetector) queueLook(n Node, everyone bool, found func(look)) {
	if d.sql == "" {
		d.sql = fmt.Sprintf(snapshotSQL, "")
	}
	n.Conn.Queue(func(rows pgx.Rows) error {
		var (
			l         look
			h         leaseholder
			signature string
		)
		dest := []any{&l.cursor.Epoch, &l.cursor.Snapshot, &l.durable, &h.text, &h.id, (*int64)(&h.wait), &h.own, &signature, &l.changed}
		_, err := pgx.ForEachRow(rows, dest, func() error {
			l.holders = append(l.holders, h)
			l.applied = l.applied || h.own && h.wait == 0
			return nil
		})
		if l.takenAt = time.Now(); err != nil {
			return err
		} else if l.cursor.Epoch != n.Epoch {
			return ErrEpochChanged
		}
		d.last, d.repeated = signature, !l.changed && signature == d.last
		found(l)
		return nil
	}, d.sql, n.Instance, d.trusted, everyone)
}

// check is step 2. It trusts the signature if the statement names the watched tables, and
// otherwise writes a statement that does. Waiting for a repeat spares poolers this step.
func (d *ddlDetector) check(ctx context.Context, conn *session.Conn) error {
	if !d.repeated || d.last == d.checked {
		return nil
	}
	var tables []string
	err := conn.QueryRow(ctx, `SELECT ARRAY(SELECT DISTINCT format('%L::regclass', unnest(members)) FROM lockstep.watched ORDER BY 1)`).Scan(&tables)
	if err != nil {
		return err
	}
	d.checked = d.last
	if sql := fmt.Sprintf(snapshotSQL, strings.Join(tables, ", ")); sql != d.sql {
		d.sql = sql
	} else {
		d.trusted = d.last
	}
	return nil
}
