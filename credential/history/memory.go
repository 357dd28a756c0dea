package history

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"
)

// Memory is a [Store] in this process's memory. The zero value is ready to use.
type Memory struct {
	mu     sync.Mutex
	lastID int64
	events []Event
}

// Insert implements [Store].
func (m *Memory) Insert(_ context.Context, e Event) error {
	if err := e.Validate(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if e.OccurredAt.IsZero() {
		e.OccurredAt = time.Now()
	}
	m.lastID++
	e.ID, e.OccurredAt = m.lastID, e.OccurredAt.UTC().Truncate(time.Microsecond)
	m.events = append(m.events, e.clone())
	return nil
}

// List implements [Store].
func (m *Memory) List(_ context.Context, q Query) ([]Event, error) {
	if err := q.validate(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	found := []Event{}
	for _, e := range m.events {
		if (q.ConnectionKind == "" || q.ConnectionKind == e.ConnectionKind) &&
			(q.ConnectionName == "" || q.ConnectionName == e.ConnectionName) &&
			!e.OccurredAt.Before(q.Since.Truncate(time.Microsecond)) {
			found = append(found, e.clone())
		}
	}
	slices.SortFunc(found, func(a, b Event) int {
		return cmp.Or(b.OccurredAt.Compare(a.OccurredAt), cmp.Compare(b.ID, a.ID))
	})
	return found[:min(len(found), q.Limit)], nil
}

// Prune implements [Store].
func (m *Memory) Prune(_ context.Context, cutoff time.Time) (int64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before := len(m.events)
	cutoff = cutoff.Truncate(time.Microsecond)
	m.events = slices.DeleteFunc(m.events, func(e Event) bool { return e.OccurredAt.Before(cutoff) })
	return int64(before - len(m.events)), nil
}

// clone returns a copy that shares no memory with e.
func (e Event) clone() Event {
	for _, flag := range []**bool{&e.Detail.HasRefreshToken, &e.Detail.Rotated} {
		if *flag != nil {
			*flag = new(**flag)
		}
	}
	return e
}
