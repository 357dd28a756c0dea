package faults

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"
	"strings"
	"time"
)

// minHitShare keeps a run from passing because its caches were hardly used.
const minHitShare = 0.5

const never moment = math.MaxInt64

// A breach is a way to break the promise.
type breach string

const (
	staleRead    breach = "a read that began after a confirmed change saw older data"
	unseenChange breach = "an unconfirmed change was still unseen after one lease or grace, or after a later confirmation"
	keptLoss     breach = "a cache kept what a rewind had lost"
	revived      breach = "a rewind took back a confirmed revocation"
	tornRead     breach = "an answer matched no one state of the database"
	lostWrite    breach = "Postgres lacks an acknowledged write"
	phantomRead  breach = "a read saw what nobody had written"
	needless503  breach = "an outage with a majority of the witnesses alive caused a 503"
	tooFewHits   breach = "too few reads were hits"
)

// A violation is a breach and, but for tooFewHits, the read that shows it.
type violation struct {
	breach breach
	read   read
	missed write // the first write that the read should have reflected
}

// A checker checks reads. A read may return the value of any write that began
// before the read ended, unless that write was followed by one that was due
// when the read began. A rewind counts as a write to every register, and so does
// the replay of a revocation that it lost.
type checker struct {
	history
	timelines map[string][]write // each by start
	// barriers are the confirmed calls by start, each with the earliest end of
	// itself and those after it.
	barriers []span
}

func newChecker(h history) *checker {
	c := &checker{history: h, timelines: map[string][]write{}, barriers: slices.Clone(h.confirms)}
	for _, w := range h.writes {
		c.timelines[w.register] = append(c.timeline(w.register), w)
		if w.outcome == confirmed {
			c.barriers = append(c.barriers, w.span)
		}
	}
	for register, writes := range c.timelines {
		if isCredential(register) {
			writes = c.withReplays(writes)
		}
		slices.SortFunc(writes, func(a, b write) int { return cmp.Compare(a.start, b.start) })
		c.timelines[register] = writes
	}
	slices.SortFunc(c.barriers, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for i := len(c.barriers) - 2; i >= 0; i-- {
		c.barriers[i].end = min(c.barriers[i].end, c.barriers[i+1].end)
	}
	return c
}

func (c *checker) timeline(register string) []write {
	if writes, ok := c.timelines[register]; ok {
		return writes
	}
	writes := []write{{span{-1, -1}, register, refused, confirmed, "the start"}}
	for _, r := range c.rewinds {
		writes = append(writes, write{r.span, register, r.to.of(register), rewound, database.name})
	}
	return writes
}

// withReplays takes a credential's timeline, which begins as timeline made it. After each
// rewind that lost a revocation, it adds the replay. That is certain only if the
// revocation had been confirmed, and otherwise depends on whether a replica had seen it.
func (c *checker) withReplays(writes []write) []write {
	calls := writes[1+len(c.rewinds):]
	for i, r := range c.rewinds {
		loss := &writes[1+i]
		begun := func(w write) bool { return w.value == refused && w.start < r.replayedBy }
		if loss.value == refused || !slices.ContainsFunc(calls, begun) {
			continue
		}
		replay := write{span{r.end + 1, r.replayedBy}, loss.register, refused, maybeReplay, "a replica"}
		if slices.ContainsFunc(calls, func(w write) bool { return w.value == refused && w.outcome == confirmed && w.end < r.start }) {
			replay.outcome = replayed
			if r.prompt {
				loss.outcome = unreplayed
			}
		}
		writes = append(writes, replay)
	}
	return writes
}

// violations returns every breach in the history.
func (c *checker) violations() []violation {
	var found []violation
	for _, r := range c.reads {
		if v, ok := c.check(r); !ok {
			found = append(found, v)
		}
	}
	for _, r := range c.owed(c.unserved) {
		found = append(found, violation{breach: needless503, read: r})
	}
	if c.hitShare() < minHitShare {
		found = append(found, violation{breach: tooFewHits})
	}
	return found
}

func (c *checker) check(r read) (v violation, ok bool) {
	if verdict, ok := c.verdicts[r.register]; ok && r.value != garbled && min(r.value, allowed) != verdict {
		return violation{breach: tornRead, read: r}, false
	}
	writes := c.timeline(r.register)
	begun := sort.Search(len(writes), func(i int) bool { return writes[i].start > r.end })
	v = violation{breach: phantomRead, read: r}
	var (
		floor  = moment(math.MinInt64) // the start of the latest write that was due
		oldest write                   // the earliest due write met so far
	)
	for _, w := range slices.Backward(writes[:begun]) {
		switch {
		case w.value == r.value && w.outcome == unreplayed && r.from != database:
			v = violation{revived, r, w} // unless the read began before the revocation was due
		case w.value == r.value && w.end >= floor:
			return v, true
		case w.value == r.value && v.breach == phantomRead:
			v.breach, v.missed = classify(r, oldest), oldest
		case c.due(w, r.from.limit) < r.start && (w.outcome != announced || r.from != database):
			floor, oldest = max(floor, w.start), w
		}
	}
	return v, false
}

// due returns when a source with the given limit must stop answering from
// before w. Any confirmation covers all that had committed when its call began.
func (c *checker) due(w write, limit time.Duration) moment {
	switch w.outcome {
	case confirmed, issued, announced, fromNotice:
		return w.end
	case unknown, maybeReplay:
		return never
	}
	next := sort.Search(len(c.barriers), func(i int) bool { return c.barriers[i].start > w.end })
	if next == len(c.barriers) {
		return w.end + limit
	}
	return min(w.end+limit, c.barriers[next].end)
}

// owed returns those of the calls that had to be answered in spite of an outage.
func (c *checker) owed(calls []read) (owed []read) {
	for _, o := range c.outages {
		held := c.heldThrough(o)
		for _, r := range calls {
			if o.window.covers(r.span) && held[entry{r.from, r.register}] {
				owed = append(owed, r)
			}
		}
	}
	return owed
}

// An entry is what one process needs in memory to answer about one register.
type entry struct {
	from     *source
	register string
}

// heldThrough returns the entries that survivors are known to have taken into an
// outage: they allowed a request in the warm-up, and nothing has dropped them since.
func (c *checker) heldThrough(o outage) map[entry]bool {
	held := map[entry]bool{}
	for _, r := range c.reads {
		if !o.warmUp.covers(r.span) || r.value == refused || !slices.Contains(o.survivors, r.from) {
			continue
		}
		if strings.HasPrefix(r.register, oidcPrefix) { // It shares an entry with others, whose revocation drops it.
			continue
		}
		writes := c.timeline(r.register)
		begun := sort.Search(len(writes), func(i int) bool { return writes[i].start > o.window.start })
		if c.due(writes[begun-1], r.from.limit) < r.start {
			held[entry{r.from, r.register}] = true
		}
	}
	return held
}

func classify(r read, missed write) breach {
	switch {
	case missed.outcome == replayed:
		return revived
	case r.from == database:
		return lostWrite
	case missed.outcome == rewound:
		return keptLoss
	case missed.outcome == unconfirmed:
		return unseenChange
	}
	return staleRead
}

// replicaReads counts the reads that replicas answered.
func (h history) replicaReads() (n int) {
	for _, r := range h.reads {
		if r.from != database {
			n++
		}
	}
	return n
}

func (h history) hitShare() float64 { return float64(h.hits) / float64(max(h.replicaReads(), 1)) }

// explain prints the history around a violation: the register's writes and the
// faults from just before the missed write, and then the read.
func (c *checker) explain(v violation) string {
	if v.breach == tooFewHits {
		return fmt.Sprintf("%s: %d of %d, and the least is %.0f%%", v.breach, c.hits, c.replicaReads(), 100*minHitShare)
	}
	type line struct {
		at   moment
		text string
	}
	lines := []line{{v.read.start, v.read.String() + "   <- this read"}}
	from := cmp.Or(v.missed.start, v.read.start)
	writes := c.timeline(v.read.register)
	first := sort.Search(len(writes), func(i int) bool { return writes[i].start >= from })
	const before, after = 2, 8
	for _, w := range writes[max(first-before, 0):min(first+after, len(writes))] {
		if w == v.missed {
			lines = append(lines, line{w.start, w.String() + "   <- missed"})
		} else if w.start <= v.read.end {
			lines = append(lines, line{w.start, w.String()})
		}
	}
	for _, f := range c.faults {
		if f.start <= v.read.end && f.end+f.recovery >= from {
			lines = append(lines, line{f.start, f.String()})
		}
	}
	for _, o := range c.outages {
		if o.window.covers(v.read.span) {
			lines = append(lines, line{o.start, fmt.Sprintf("%v  Postgres was away", o.span)})
		}
	}
	slices.SortStableFunc(lines, func(a, b line) int { return cmp.Compare(a.at, b.at) })
	var text strings.Builder
	fmt.Fprintf(&text, "%s: %s, limit %v", v.breach, v.read.register, v.read.from.limit)
	for _, l := range lines {
		text.WriteString("\n  " + l.text)
	}
	return text.String()
}
