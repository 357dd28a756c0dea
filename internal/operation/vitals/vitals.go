// Package vitals lets any replica show every replica's counters and recent past.
//
// Each replica samples itself into memory, and writes nothing until it is asked.
// The question is a tag in the invalidation log, which reaches every replica as
// any change does; the answer is a row in an unlogged table. So a fleet that
// nobody watches costs Postgres nothing, and replicas need no route to each other.
package vitals

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// patience is how long Gather waits for a replica that has not answered.
const patience = 750 * time.Millisecond

// Report is what one replica says of itself.
type Report struct {
	ReplicaID string `json:"-"`
	// Late means that the replica did not answer in time, and that this is its
	// answer of Age ago.
	Late bool          `json:"-"`
	Age  time.Duration `json:"-"`

	Caches   map[string]cache.Stats      `json:"caches"`
	Gateways map[string]gateways.Traffic `json:"gateways"`
	// Samples are oldest first.
	Samples []Sample `json:"samples"`
}

// Monitor samples this replica and answers for it.
type Monitor struct {
	run     *ops.Runner
	traffic func() map[string]gateways.Traffic
	stop    func()
}

// Start starts sampling. traffic returns what the replica's gateways have decided.
func Start(run *ops.Runner, traffic func() map[string]gateways.Traffic) *Monitor {
	ctx, cancel := context.WithCancel(context.Background())
	asked := make(chan struct{}, 1)
	unsubscribe := run.Node.Subscribe(catalog.ConsoleQuestionTag, func(tag string) {
		if tag != catalog.ConsoleQuestionTag { // a flush
			return
		}
		select {
		case asked <- struct{}{}:
		default:
		}
	})
	var running sync.WaitGroup
	m := &Monitor{run: run, traffic: traffic, stop: func() {
		unsubscribe()
		cancel()
		running.Wait()
	}}
	running.Go(func() { m.loop(ctx, asked) })
	return m
}

// Close stops sampling and waits for an answer that is being written.
func (m *Monitor) Close() { m.stop() }

func (m *Monitor) loop(ctx context.Context, asked <-chan struct{}) {
	var past series
	read := func(stats map[string]cache.Stats) reading {
		return reading{time.Now(), Sum(stats), m.run.Node.Status().Propagation}
	}
	past.add(read(m.run.Auth.Caches.Stats()))
	tick := time.NewTicker(Interval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			past.add(read(m.run.Auth.Caches.Stats()))
		case <-asked:
			stats := m.run.Auth.Caches.Stats()
			err := m.answer(ctx, Report{Caches: stats, Gateways: m.traffic(), Samples: past.until(read(stats))})
			if err != nil && ctx.Err() == nil {
				m.run.Logger.Warn("the console's request for counters went unanswered", "error", err)
			}
		}
	}
}

func (m *Monitor) answer(ctx context.Context, r Report) error {
	ctx, cancel := context.WithTimeout(ctx, m.run.Catalog.Patience)
	defer cancel()
	body, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return m.run.Catalog.PutConsoleReport(ctx, m.run.Node.Status().ID, body)
}

// Gather asks the replicas to report, and returns their reports by id. A replica
// that has never answered is left out.
func (m *Monitor) Gather(ctx context.Context, c *auth.Caller, replicas []fanout.Replica) ([]Report, error) {
	if err := c.RequireOperator(); err != nil {
		return nil, err
	}
	var ids []string
	for _, r := range replicas {
		if !slices.Contains(ids, r.ID) { // A killed replica stays listed beside its successor.
			ids = append(ids, r.ID)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, patience+2*m.run.Catalog.Patience)
	defer cancel()
	began := time.Now()
	err := m.run.Catalog.Write(ctx, func(ctx context.Context, tx catalog.Queries) error {
		return backstop.Append(ctx, tx.Tx(), catalog.ConsoleQuestionTag)
	})
	if err != nil {
		return nil, err
	}
	giveUp := time.Now().Add(patience)
	backoff := wait.Backoff{Min: 4 * time.Millisecond, Max: 100 * time.Millisecond}
	for {
		time.Sleep(backoff.Next())
		sinceAsked := time.Since(began)
		rows, err := m.run.Catalog.ConsoleReports(ctx, ids)
		if err != nil {
			return nil, err
		}
		late := func(row catalog.ConsoleReport) bool { return row.Age > sinceAsked }
		if len(rows) == len(ids) && !slices.ContainsFunc(rows, late) || time.Now().After(giveUp) {
			return decode(rows, late)
		}
	}
}

func decode(rows []catalog.ConsoleReport, late func(catalog.ConsoleReport) bool) ([]Report, error) {
	reports := make([]Report, len(rows))
	for i, row := range rows {
		r := &reports[i]
		if err := json.Unmarshal(row.Body, r); err != nil {
			return nil, fmt.Errorf("the report of %s: %w", row.ReplicaID, err)
		}
		r.ReplicaID, r.Late, r.Age = row.ReplicaID, late(row), row.Age
		for j := range r.Samples {
			r.Samples[j].Age += row.Age
		}
	}
	return reports, nil
}
