package faults

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
)

// A result is what one fleet did, and what the checker found.
type result struct {
	name string
	*checker
	took  time.Duration
	found []violation
}

// report returns the figures as the Markdown tables of docs/faults.md.
func report(seed uint64, results ...result) string {
	return fmt.Sprintf("Seed %d\n\n%s\n%s\n%s", seed, totalsTable(results), outagesTable(results), faultsTable(results))
}

type table struct{ strings.Builder }

func newTable(headings ...string) *table {
	t := &table{}
	t.row(headings...)
	t.row(append([]string{"---"}, slices.Repeat([]string{"---:"}, len(headings)-1)...)...)
	return t
}

func (t *table) row(cells ...string) { t.WriteString("| " + strings.Join(cells, " | ") + " |\n") }

func totalsTable(results []result) *table {
	headings := []string{""}
	for _, r := range results {
		headings = append(headings, r.name)
	}
	t := newTable(append(headings, "In all")...)
	row := func(name string, figure func(result) int) {
		cells, sum := []string{name}, 0
		for _, r := range results {
			n := figure(r)
			cells, sum = append(cells, grouped(n)), sum+n
		}
		t.row(append(cells, grouped(sum))...)
	}
	breaches := func(kinds ...breach) func(result) int {
		return func(r result) int {
			return count(r.found, func(v violation) bool { return slices.Contains(kinds, v.breach) })
		}
	}
	seconds := func(r result) int { return count(r.faults, func(f injection) bool { return f.second != "" }) }
	row("Seconds", func(r result) int { return int(r.took.Seconds()) })
	row("Faults", func(r result) int { return len(r.faults) + seconds(r) })
	row("Of those, begun during another", seconds)
	row("Checked reads of replicas", result.replicaReads)
	row("Of those, hits, at least", func(r result) int { return r.hits })
	row("Of those, on open streams", func(r result) int { return r.streamReads })
	row("Checked reads of Postgres", func(r result) int { return len(r.reads) - r.replicaReads() })
	for _, o := range []outcome{confirmed, unconfirmed, unknown, announced} {
		row("Writes "+string(o), func(r result) int { return count(r.writes, func(w write) bool { return w.outcome == o }) })
		if o == confirmed {
			row("Of those, by `CALL lockstep.confirm()`", func(r result) int {
				return count(r.writes, func(w write) bool { return w.outcome == o && w.via == typed })
			})
		}
	}
	row("**Stale reads**", breaches(staleRead, unseenChange, keptLoss))
	row("**Answers that match no one state**", breaches(tornRead))
	row("Confirmed revocations that a rewind lost", func(r result) int { return r.countDerived(replayed) })
	row("Of those, replayed within a lease", func(r result) int { return r.countDerived(unreplayed) })
	row("**Reads that one of them allowed again**", breaches(revived))
	row("Reads that show a lost write", breaches(lostWrite))
	row("Reads that no write explains", breaches(phantomRead))
	row("503s, under any fault", func(r result) int { return len(r.unserved) })
	row("Reads owed in an outage", func(r result) int { return len(r.owed(r.reads)) + len(r.owed(r.unserved)) })
	row("**Of those, 503s**", breaches(needless503))
	return t
}

// countDerived counts the writes with an outcome that only the checker gives.
func (c *checker) countDerived(o outcome) (n int) {
	for _, writes := range c.timelines {
		n += count(writes, func(w write) bool { return w.outcome == o })
	}
	return n
}

func outagesTable(results []result) *table {
	t := newTable("Outage", "Fleet", "Count", "Window held to the end", "Served", "First write, median ms", "Longest")
	for _, r := range results {
		for _, same := range byKind(r.outages, func(o outage) string { return o.kind }) {
			var sampled, served int
			var waits []time.Duration
			for _, o := range same {
				sampled, served, waits = sampled+o.sampled, served+o.served, append(waits, o.firstWrite)
			}
			whole := count(same, func(o outage) bool { return o.window.end >= o.end+o.firstWrite })
			t.row(same[0].kind, r.name, grouped(len(same)), grouped(whole), fmt.Sprintf("%.2f%%", 100*float64(served)/float64(max(sampled, 1))),
				millis(measure.Median(waits)), millis(slices.Max(waits)))
		}
	}
	return t
}

func faultsTable(results []result) *table {
	headings := []string{"Fault", "Count"}
	var all []injection
	for _, r := range results {
		headings, all = append(headings, r.name+": median ms", "Longest"), append(all, r.faults...)
	}
	t := newTable(headings...)
	for _, same := range byKind(all, func(f injection) string { return f.kind }) {
		cells := []string{same[0].kind, grouped(len(same))}
		for _, r := range results {
			var times []time.Duration
			for _, f := range r.faults {
				if f.kind == same[0].kind {
					times = append(times, f.recovery)
				}
			}
			if len(times) == 0 {
				cells = append(cells, "", "")
			} else {
				cells = append(cells, millis(measure.Median(times)), millis(slices.Max(times)))
			}
		}
		t.row(cells...)
	}
	return t
}

// byKind returns the items in groups, in the order of the alphabet.
func byKind[T any](items []T, kind func(T) string) (groups [][]T) {
	same := map[string][]T{}
	for _, item := range items {
		name := strings.ToLower(kind(item))
		same[name] = append(same[name], item)
	}
	for _, name := range slices.Sorted(maps.Keys(same)) {
		groups = append(groups, same[name])
	}
	return groups
}

func count[T any](items []T, counts func(T) bool) (n int) {
	for _, item := range items {
		if counts(item) {
			n++
		}
	}
	return n
}

func millis(d time.Duration) string { return grouped(int(d.Milliseconds())) }

// grouped writes n, which is not negative, with commas.
func grouped(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", grouped(n/1000), n%1000)
}
