package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// table is rows for people to read.
type table struct{ w *tabwriter.Writer }

// row adds a line. Cells are users' text, so what could move the cursor or
// break the columns is escaped.
func (t table) row(cells ...string) {
	for i, cell := range cells {
		if strings.ContainsFunc(cell, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			cells[i] = strconv.QuoteToGraphic(cell)
		}
	}
	fmt.Fprintln(t.w, strings.Join(cells, "\t"))
}

// show prints v: as JSON with --json, and otherwise as the rows that render adds.
func show[T any](a *app, v T, render func(t table)) error {
	if a.json {
		enc := json.NewEncoder(a.Stdout)
		enc.SetIndent("", "  ")
		enc.SetEscapeHTML(false)
		return enc.Encode(v)
	}
	t := table{tabwriter.NewWriter(a.Stdout, 0, 0, 2, ' ', 0)}
	render(t)
	return t.w.Flush()
}

// done reports a change that has no result of its own.
func (a *app) done(format string, args ...any) error {
	return show(a, struct {
		Confirmed bool `json:"confirmed"`
	}{true}, func(t table) { t.row(fmt.Sprintf(format, args...)) })
}

// note tells a person something, and stays out of what a script reads.
func (a *app) note(format string, args ...any) {
	if !a.json {
		fmt.Fprintf(a.Stderr, format+"\n", args...)
	}
}

func timestamp(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}

// showSecret shows a reply that holds a new secret, also if that came with the error of an unconfirmed change.
func showSecret[T any](a *app, reply T, err error, rows func(T, table)) error {
	if err != nil && json.Unmarshal(apierr.From(err).Result, &reply) != nil {
		return err
	}
	a.note("Keep the secret safe. It is not shown again.")
	return errors.Join(show(a, reply, func(t table) { rows(reply, t) }), err)
}
