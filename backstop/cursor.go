package backstop

import (
	"slices"
	"strconv"
	"strings"
)

// A Cursor is a place in the log: the set of transactions that a reader has
// seen. The zero Cursor has seen nothing.
type Cursor struct {
	// Epoch names one unbroken history of transaction ids. It changes when
	// Postgres restarts, crashes, fails over or is restored.
	Epoch string
	// Snapshot is a pg_snapshot in its text form.
	Snapshot string
}

// Covers reports whether c has seen every transaction that other has. It is
// false for cursors of different epochs, and if either is malformed.
func (c Cursor) Covers(other Cursor) bool {
	mine, ok := parseSnapshot(c.Snapshot)
	theirs, otherOK := parseSnapshot(other.Snapshot)
	if !ok || !otherOK || c.Epoch != other.Epoch {
		return false
	}
	// Postgres sets xmax just past the latest transaction to have ended, so the
	// snapshot with the greater xmax always sees one that the other does not.
	return mine.xmax >= theirs.xmax && !slices.ContainsFunc(mine.running, theirs.sees)
}

// Sees reports whether a transaction of c's epoch had ended by the time of c.
func (c Cursor) Sees(xid uint64) bool {
	s, ok := parseSnapshot(c.Snapshot)
	return ok && s.sees(xid)
}

type snapshot struct {
	xmax    uint64
	running []uint64 // ascending
}

func (s snapshot) sees(xid uint64) bool {
	_, running := slices.BinarySearch(s.running, xid)
	return xid < s.xmax && !running
}

// parseSnapshot reads "xmin:xmax:xip,xip,…".
func parseSnapshot(text string) (s snapshot, ok bool) {
	_, text, _ = strings.Cut(text, ":")
	xmax, running, ok := strings.Cut(text, ":")
	var err error
	if s.xmax, err = strconv.ParseUint(xmax, 10, 64); err != nil || running == "" {
		return s, ok && err == nil
	}
	for field := range strings.SplitSeq(running, ",") {
		xid, err := strconv.ParseUint(field, 10, 64)
		if err != nil {
			return s, false
		}
		s.running = append(s.running, xid)
	}
	return s, slices.IsSorted(s.running)
}
