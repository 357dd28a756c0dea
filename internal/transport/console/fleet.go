package console

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/vitals"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

// behind is the lag from which a replica is shown as not in step. Any less may be
// a change that is simply on its way.
const behind = 250 * time.Millisecond

// survey returns the live replicas and what each says of itself.
// Without the roster there are no reports.
func (v *visit) survey() (admin.Cluster, []vitals.Report, error) {
	cluster, err := v.Admin.Cluster(v.ctx, v.caller, ops.None{})
	if err != nil || cluster.RosterError != "" {
		return cluster, nil, err
	}
	reports, err := v.Vitals.Gather(v.ctx, v.caller, cluster.Replicas)
	return cluster, reports, err
}

// refresh has the browser load the page again when there is a new sample.
func (v *visit) refresh() {
	v.w.Header().Set("Refresh", strconv.Itoa(int(vitals.Interval.Seconds())))
}

func fleetPage(v *visit) (*ui.Page, error) {
	cluster, reports, err := v.survey()
	if err != nil {
		return nil, err
	}
	replicas, lead := cluster.Replicas, "Every replica that may be answering from memory."
	if cluster.RosterError != "" {
		lead = "Without Postgres, only what " + cluster.Self.ID + " knows itself."
	}
	p := &ui.Page{Title: "Fleet", Lead: lead + " Updates are paused.", Actions: []ui.Link{link("Resume", Root)}}
	if v.query("paused") == "" {
		v.refresh()
		p.Lead = fmt.Sprintf("%s Updates every %g seconds.", lead, vitals.Interval.Seconds())
		p.Actions = []ui.Link{link("Pause", Root+"?paused=yes")}
	}
	if loss := cluster.Loss(); loss != "" {
		p.Notices = append(p.Notices, ui.Notice{Tone: ui.Bad, Text: capital(loss) + ". Review the list under Lost changes."})
		p.Actions = append(p.Actions, link("Lost changes", lostPath))
	}
	for _, fault := range cluster.Faults() {
		p.Notices = append(p.Notices, ui.Notice{Tone: ui.Bad, Text: fault})
	}
	for _, warning := range cluster.Warnings() {
		p.Notices = append(p.Notices, ui.Notice{Tone: ui.Warning, Text: warning})
	}
	if cluster.RosterError != "" {
		return outagePage(p, cluster), nil
	}
	for _, r := range replicas {
		if r.ListenerCause != "" {
			p.Notices = append(p.Notices, ui.Notice{Tone: ui.Warning,
				Text: fmt.Sprintf("%s hears no notifications and is polling, so changes take longer to confirm: %s", r.ID, r.ListenerCause)})
		}
	}
	hitRatio := chartOf(reports, func(s vitals.Sample) (float64, bool) { return s.Reads.Percent(), s.Reads.All > 0 })
	hitRatio.Summary, hitRatio.Empty, hitRatio.Unit, hitRatio.Max = "Hit ratio of each replica", "No cache reads in this time", "%", 100
	propagation := chartOf(reports, func(s vitals.Sample) (float64, bool) { return s.Propagation.Seconds() * 1000, s.Propagation > 0 })
	propagation.Summary, propagation.Empty, propagation.Unit = "Propagation time to each replica", "No changes in this time", " ms"
	return p.Add(
		ui.Section{Stats: headlines(replicas, reports)},
		ui.Section{Title: "Replicas", Note: verified(replicas), Table: replicaTable(replicas, reports)},
	).Add(witnessSections(cluster.Self)...).Add(
		ui.Section{Title: "Hit ratio", Note: "Cache reads that were answered from memory", Half: true, Chart: hitRatio},
		ui.Section{Title: "Propagation time", Note: "From writing a change to a replica applying it", Half: true, Chart: propagation},
	), nil
}

func chartOf(reports []vitals.Report, value func(vitals.Sample) (v float64, known bool)) *ui.Chart {
	chart := &ui.Chart{Span: time.Minute, Gap: 3 * vitals.Interval}
	for i, r := range reports {
		series := ui.Series{Name: r.ReplicaID, Swatch: ui.Swatch(i)}
		for _, s := range r.Samples {
			// A young fleet's lines fill the chart too.
			chart.Span = max(chart.Span, min(s.Age.Truncate(time.Minute)+time.Minute, vitals.Span))
			if v, known := value(s); known {
				series.Points = append(series.Points, ui.Point{Age: s.Age, Value: v})
			}
		}
		chart.Series = append(chart.Series, series)
	}
	return chart
}

// stateOf sums a replica up. report is nil if it has never answered.
func stateOf(r fanout.Replica, report *vitals.Report) ui.Cell {
	switch {
	case r.Silent:
		return ui.Badge(ui.Bad, "Silent")
	case r.Lag >= behind:
		return ui.Badge(ui.Bad, "Behind")
	case report == nil || report.Late:
		return ui.Badge(ui.Warning, "Not answering")
	}
	return ui.Badge(ui.Good, "In step")
}

func reportOf(reports []vitals.Report, id string) (_ *vitals.Report, swatch int) {
	if i := slices.IndexFunc(reports, func(r vitals.Report) bool { return r.ReplicaID == id }); i >= 0 {
		return &reports[i], ui.Swatch(i)
	}
	return nil, 0
}

func headlines(replicas []fanout.Replica, reports []vitals.Report) []ui.Stat {
	inStep := 0
	for _, r := range replicas {
		if report, _ := reportOf(reports, r.ID); stateOf(r, report).Tone == ui.Good {
			inStep++
		}
	}
	step := ui.Stat{Label: "Replicas in step", Value: fmt.Sprintf("%d of %d", inStep, len(replicas)), Note: "all changes applied", Tone: ui.Good}
	if inStep < len(replicas) || inStep == 0 {
		step.Note, step.Tone = "a write may wait out a lease", ui.Bad
	}

	var reads vitals.Reads
	var times []time.Duration
	for _, r := range reports {
		for _, s := range r.Samples {
			if s.Age < time.Minute {
				reads = reads.Plus(s.Reads)
				times = append(times, s.Propagation)
			}
		}
	}
	median := "–"
	if times = slices.DeleteFunc(times, func(d time.Duration) bool { return d == 0 }); len(times) > 0 {
		slices.Sort(times)
		median = ui.Duration(times[len(times)/2])
	}
	return []ui.Stat{
		step,
		{Label: "Hit ratio", Value: hitRatio(reads), Note: "in the last minute"},
		{Label: "Cache reads", Value: ui.Count(reads.All).Text, Note: "in the last minute"},
		{Label: "Propagation", Value: median, Note: "median, last minute"},
	}
}

func hitRatio(r vitals.Reads) string {
	if r.All == 0 {
		return "–"
	}
	return ui.Percent(r.Percent())
}

func verified(replicas []fanout.Replica) string {
	var sum cache.Usage
	for _, r := range replicas {
		sum.Verified, sum.Stale = sum.Verified+r.Caches.Verified, sum.Stale+r.Caches.Stale
	}
	return "Entries compared with the database: " + admin.Verified(sum)
}

func replicaTable(replicas []fanout.Replica, reports []vitals.Report) *ui.Table {
	t := &ui.Table{
		Columns: ui.Columns("Replica", "State", "Lease left", "#Lag", "Caches", "Listener", "#Reconnects", "#Flushes", "Version", "#Up"),
		Empty:   "No replica holds a lease, not even this one. Requests get 503 until one does.",
	}
	for _, r := range replicas {
		report, swatch := reportOf(reports, r.ID)
		listener := ui.Badge(ui.Warning, string(r.Listener))
		if r.Listener == fanout.ListenerListening {
			listener = ui.Text(string(r.Listener))
		}
		lease := ui.Cell{Text: fmt.Sprintf("%.1f of %g s", r.LeaseLeft.Seconds(), r.Lease.Seconds()), Meter: r.LeaseLeft.Seconds() / r.Lease.Seconds(), Whole: true}
		if r.GraceLeft > 0 {
			lease.Detail = admin.Seconds(r.GraceLeft) + " of grace"
		}
		t.Add(
			ui.Cell{Text: r.ID, Detail: r.Address, Swatch: swatch, Whole: true},
			stateOf(r, report),
			lease,
			ui.Cell{Text: ui.Duration(r.Lag), Whole: true},
			ui.Cell{Text: admin.Memory(r.Caches), Detail: admin.Warmth(r.Caches), Whole: true},
			listener,
			ui.Count(r.Reconnects.Sync+r.Reconnects.Listener),
			ui.Count(r.Flushes.Epoch+r.Flushes.Retention+r.Flushes.Backlog+r.Flushes.Requested),
			ui.Mono(r.Version),
			ui.Cell{Text: ui.Duration(max(time.Since(r.JoinedAt), 0)), Whole: true},
		)
	}
	return t
}
