//go:build unix

package compat

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// mayBeEmpty are the tables that stored need not fill.
var mayBeEmpty = []string{
	"lockstep.compatible_migration",    // only later migrations write to it
	"lockstep.mark",                    // unlogged, and written by a timer
	"lockstep.witness",                 // waitsForGrace fills it
	"lockstep_iam.console_submissions", // only keeps a browser from sending a form twice
	"lockstep_iam.console_reports",     // unlogged, and read only by the page that asked
}

// A check runs against the new replica.
type check func(*testing.T, *replica)

func (u upgrade) opensDatabase(t *testing.T) {
	kinds := slices.DeleteFunc(slices.Clone(stored), func(k kind) bool { return k.since > u.format })
	db := install(t, u.released)
	db.format = u.format
	peers := startPeers(t, db)
	old := db.serve(t, u.released)
	checks := make([][]check, len(kinds))
	for i, kind := range kinds {
		if kind.fill != nil {
			checks[i] = kind.fill(t, old, peers)
		}
	}
	old.stop(t) // which writes the history that it still holds

	old = db.serve(t, u.released)
	tables := db.query(t, `SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname LIKE 'lockstep%'`)
	for _, table := range tables {
		if !slices.Contains(mayBeEmpty, table) && len(db.query(t, "SELECT '' FROM "+table+" LIMIT 1")) == 0 {
			t.Errorf("nothing fills %s: add a row to stored", table)
		}
	}
	listed := map[string][]string{}
	for _, kind := range kinds {
		for _, listing := range kind.listings {
			listed[listing] = flatten("", []byte(old.text(t, listing)))
		}
	}
	old.stop(t)

	upgraded := db.serve(t, u.current)
	// All listings come before the checks, some of which write.
	t.Run("listings", func(t *testing.T) {
		for listing, before := range listed {
			expectKept(t, "output of "+listing, before, flatten("", []byte(upgraded.text(t, listing))))
		}
	})
	for i, kind := range kinds {
		if len(checks[i]) > 0 {
			t.Run(kind.name, func(t *testing.T) {
				for _, check := range checks[i] {
					check(t, upgraded)
				}
			})
		}
	}
}

// expectKept fails unless after has every item of before. It may have more.
func expectKept(t *testing.T, what string, before, after []string) {
	t.Helper()
	must.Equal(t, "there is some of "+what, len(before) > 0, true)
	gone := slices.DeleteFunc(slices.Sorted(slices.Values(before)), func(item string) bool { return slices.Contains(after, item) })
	if len(gone) > 0 {
		t.Errorf("%s: these are changed or gone:\n%s", what, strings.Join(slices.Compact(gone), "\n"))
	}
}

// flatten returns a line for each value in a JSON text. An item of a list goes
// by its name if it has one, so that a new built-in item displaces no other.
func flatten(path string, value json.RawMessage) (lines []string) {
	var members map[string]json.RawMessage
	var items []json.RawMessage
	switch {
	case json.Unmarshal(value, &members) == nil && len(members) > 0:
		for name, member := range members {
			lines = append(lines, flatten(path+"."+name, member)...)
		}
	case json.Unmarshal(value, &items) == nil && len(items) > 0:
		for i, item := range items {
			var named struct{ Name string }
			_ = json.Unmarshal(item, &named) // Not every item is an object.
			lines = append(lines, flatten(fmt.Sprintf("%s[%s]", path, cmp.Or(named.Name, strconv.Itoa(i))), item)...)
		}
	default:
		lines = []string{fmt.Sprintf("%s = %s", path, value)}
	}
	return lines
}
