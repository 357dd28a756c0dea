// Package source loads the entries of caches of tables and of queries, and says under
// which tags the tables' watches log their changes.
//
// A [Table] or a [Query] holds for the catalog as it stood when it was opened. Open
// another once one of its classes has been flushed.
package source

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/internal/base/tags"
)

// Dependencies are all that a source's entries depend on.
type Dependencies struct {
	watches []*watch
	// A query also depends on what its names mean.
	named       []uint32 // relations
	schemas     []string // of its search path
	definitions bool     // users' functions and types

	// Classes are those of the tables and the definitions. Watch fills them in.
	Classes []string
}

// A watch is what one use of a table needs to be told of.
type watch struct {
	table uint32
	name  string
	keys  []string // nil for all rows
	reads []string // nil for all columns
	spare bool     // it is only for entries that reach too many rows

	prefix string // of its tags, once it is in place
}

func (d *Dependencies) need(w watch) *watch {
	d.watches = append(d.watches, &w)
	return &w
}

func (d *Dependencies) tables() []uint32 {
	tables := []uint32{}
	for _, w := range d.watches {
		tables = append(tables, w.table)
	}
	return tables
}

// Watch makes sure that every change is logged. If it fails for want of the owner's rights,
// its error has the SQL for the owner. enable also enables triggers that have been disabled.
func (d *Dependencies) Watch(ctx context.Context, db session.Borrowed, enable bool) error {
	err := db.QueryRow(ctx, `
		SELECT ARRAY(SELECT lockstep.watch_name(rel, $2::text[], rel <> ALL ($3::oid[])) FROM (SELECT DISTINCT unnest($1::oid[] || $3::oid[])) r(rel)
		             UNION ALL SELECT lockstep.watch_definitions() WHERE $4)`, d.named, d.schemas, d.tables(), d.definitions).Scan(&d.Classes)
	if err != nil {
		return err
	}

	var denied error
	var statements []string
	for _, w := range d.watches {
		err := db.QueryRow(ctx, `SELECT lockstep.watch_rows($1::oid, $2, $3, $4)`, w.table, w.keys, w.reads, enable).Scan(&w.prefix)
		if class := tags.Class(w.prefix); err == nil && !slices.Contains(d.Classes, class) {
			d.Classes = append(d.Classes, class)
		}
		if session.HasState(err, session.InsufficientPrivilege) {
			denied, statements = err, append(statements, "")
			err = db.QueryRow(ctx, `SELECT format('SELECT lockstep.watch_rows(%L, %L, %L);', $1::text, $2::text[], $3::text[])`,
				w.name, w.keys, w.reads).Scan(&statements[len(statements)-1])
		}
		if err != nil {
			return err
		}
	}
	if denied != nil {
		return fmt.Errorf("%w. As that role, run: %s", denied, strings.Join(statements, " "))
	}
	// New triggers are DDL. Their flush is logged now, so that it does not cost the first loads.
	if err := db.QueryRow(ctx, `SELECT lockstep.review_watches($1::text[])`, d.Classes).Scan(nil); err != nil {
		return err
	}
	return db.QueryRow(ctx, `
		WITH noted AS (UPDATE lockstep.watched SET used_at = now() WHERE id IN (
			SELECT id FROM lockstep.watched WHERE classes && $1 AND marker ~ '^lockstep_(rows|key_.{16})_truncate$'
			AND coalesce(used_at < now() - interval '30 minutes', true) FOR UPDATE SKIP LOCKED)) SELECT`, d.Classes).Scan()
}

// String is for people.
func (d *Dependencies) String() string {
	var parts []string
	for _, w := range d.watches {
		part := "all rows of " + w.name
		if w.keys != nil {
			part = w.name + " by " + strings.Join(w.keys, " and ")
		}
		switch {
		case w.reads == nil:
			part += " (every column)"
		case len(w.reads) > 0:
			part += " (" + strings.Join(w.reads, ", ") + ")"
		}
		if !w.spare && !slices.Contains(parts, part) {
			parts = append(parts, part)
		}
	}
	if parts == nil {
		return "no table"
	}
	return strings.Join(parts, "; ")
}
