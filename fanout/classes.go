package fanout

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/base/tags"
)

// maxClassFlushes is how many classes a node reports. Every heartbeat carries them.
const maxClassFlushes = 32

// A ClassFlush counts how often all tags of one class were invalidated, as after
// TRUNCATE, DDL or a large statement on a watched table.
type ClassFlush struct {
	Class string `json:"class"`
	// Tables names the watched tables that log tags of the class.
	Tables string `json:"tables"`
	Count  int64  `json:"count"`
}

// countClassFlushes adds the classes among some tags to the node's health.
func (s *syncLoop) countClassFlushes(ctx context.Context, invalidated []string) error {
	var classes []string
	for _, tag := range invalidated {
		if tags.IsClass(tag) && len(classes) < maxClassFlushes && !slices.Contains(classes, tag) {
			classes = append(classes, tag)
		}
	}
	rows, _ := s.conn.Query(ctx, `
		SELECT class, coalesce(left(string_agg(DISTINCT quote_ident(schema_name) || '.' || quote_ident(table_name), ', '), 200), ''), 1
		FROM unnest($1::text[]) class LEFT JOIN lockstep.watched ON class = ANY (classes) AND members <> '{}' GROUP BY class ORDER BY class`, classes)
	latest, err := pgx.CollectRows(rows, pgx.RowToStructByPos[ClassFlush]) // which reports the query's error too
	if err != nil {
		return err
	}
	for _, f := range latest {
		s.cfg.Logger.Info("flushed the entries of one class", "class", f.Class, "tables", f.Tables)
	}
	s.state.update(func(st *state) {
		for _, earlier := range st.health.ClassFlushes {
			if i := slices.IndexFunc(latest, func(f ClassFlush) bool { return f.Class == earlier.Class }); i >= 0 {
				latest[i].Count += earlier.Count
			} else if len(latest) < maxClassFlushes {
				latest = append(latest, earlier)
			}
		}
		st.health.ClassFlushes = latest
	})
	return nil
}
