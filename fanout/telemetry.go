package fanout

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/backstop"
)

const scope = "github.com/lockstep-cache/lockstep/fanout"

// latencyBuckets reach from a healthy fleet's milliseconds to a long lease.
var latencyBuckets = metric.WithExplicitBucketBoundaries(
	.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30)

type telemetry struct {
	replica     attribute.KeyValue
	tracer      trace.Tracer
	propagation metric.Float64Histogram
	confirm     metric.Float64Histogram
	pruned      metric.Int64Counter
	observer    metric.Registration
	logStats    atomic.Pointer[logStats]
}

// logStats is what upkeep last measured, kept so that collecting metrics makes no query.
type logStats struct {
	rows, bytes int64
	queueUse    float64
}

func newTelemetry(cfg Config, status func() Status) (*telemetry, error) {
	meter := cfg.MeterProvider.Meter(scope)
	t := &telemetry{replica: attribute.String("lockstep.replica", cfg.ID), tracer: cfg.TracerProvider.Tracer(scope)}
	var errs [4]error
	t.propagation, errs[0] = meter.Float64Histogram("lockstep.fanout.propagation.duration", metric.WithUnit("s"),
		metric.WithDescription("Time from writing a change to applying it here, for the oldest of each batch."), latencyBuckets)
	t.confirm, errs[1] = meter.Float64Histogram("lockstep.fanout.confirm.duration", metric.WithUnit("s"),
		metric.WithDescription("Time that Confirm took, by outcome."), latencyBuckets)
	t.pruned, errs[2] = meter.Int64Counter("lockstep.backstop.pruned", metric.WithUnit("{row}"),
		metric.WithDescription("Log rows that this replica deleted."))
	if errs[2] == nil {
		t.pruned.Add(context.Background(), 0) // A series that starts at zero shows its first increase.
	}
	t.observer, errs[3] = t.observe(meter, status)
	return t, errors.Join(errs[:]...)
}

// observe registers the instruments that are read from the node at collection.
func (t *telemetry) observe(meter metric.Meter, read func() Status) (metric.Registration, error) {
	var (
		all  []metric.Observable
		errs []error
	)
	gauge := func(name, unit, description string) metric.Float64Observable {
		g, err := meter.Float64ObservableGauge(name, metric.WithUnit(unit), metric.WithDescription(description))
		all, errs = append(all, g), append(errs, err)
		return g
	}
	counter := func(name, description string) metric.Int64Observable {
		c, err := meter.Int64ObservableCounter(name, metric.WithDescription(description))
		all, errs = append(all, c), append(errs, err)
		return c
	}
	var (
		leaseLeft    = gauge("lockstep.fanout.lease.remaining", "s", "Time until the lease ends.")
		listening    = gauge("lockstep.fanout.listener.up", "", "1 while notifications reach this replica.")
		lostWatch    = gauge("lockstep.fanout.watch.lost", "", "1 while writes to a watched table may go unseen.")
		lost         = gauge("lockstep.fanout.lost_changes", "{transaction}", "Changes that a failover or a restore lost, until they are accepted.")
		reconnects   = counter("lockstep.fanout.reconnects", "Connections replaced, by connection.")
		catchUps     = counter("lockstep.fanout.catch_ups", "Reconnects after which the caches were kept.")
		flushes      = counter("lockstep.fanout.flushes", "Times that every cache was emptied, by cause.")
		classFlushes = counter("lockstep.fanout.class_flushes", "Times that the entries of one class were dropped, by the class and its tables.")
		logRows      = gauge("lockstep.backstop.log.rows", "{row}", "Rows in the invalidation log.")
		logBytes     = gauge("lockstep.backstop.log.size", "By", "Size of the invalidation log and its index.")
		queueUse     = gauge("lockstep.fanout.notify_queue.usage", "1", "Fraction of Postgres's NOTIFY queue in use.")

		onVouches = gauge("lockstep.fanout.on_vouches", "", "1 while the witnesses carry this replica without a lease.")
		graceLeft = gauge("lockstep.fanout.grace.remaining", "s", "Time for which they still could.")
		spare     = gauge("lockstep.fanout.witnesses.spare", "{witness}", "Witnesses that can be lost without losing the majority.")
		witnesses = gauge("lockstep.fanout.witness.state", "", "1 for the state of each witness, by its URL.")

		memory     = gauge("lockstep.cache.memory.used", "By", "Estimated size of all the caches.")
		maxMemory  = gauge("lockstep.cache.memory.limit", "By", "The bound on that size, or 0.")
		preloading = gauge("lockstep.cache.preload.running", "", "1 while caches are filled, at the start or after a flush.")
		preloaded  = gauge("lockstep.cache.preload.held", "{entry}", "Listed keys that are in memory.")
		leftOut    = gauge("lockstep.cache.preload.left_out", "{entry}", "Listed keys that do not fit in memory.")
		late       = gauge("lockstep.cache.preload.late", "", "1 while renewing takes longer than the TTL.")
	)
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		status := read()
		o.ObserveFloat64(memory, float64(status.Caches.Bytes))
		o.ObserveFloat64(maxMemory, float64(status.Caches.MaxBytes))
		o.ObserveFloat64(preloading, oneIf(status.Caches.Preloading))
		o.ObserveFloat64(preloaded, float64(status.Caches.Preloaded))
		o.ObserveFloat64(leftOut, float64(status.Caches.LeftOut))
		o.ObserveFloat64(late, oneIf(status.Caches.Late))
		o.ObserveFloat64(leaseLeft, status.LeaseLeft.Seconds())
		o.ObserveFloat64(listening, oneIf(status.Listener == ListenerListening))
		o.ObserveInt64(reconnects, status.Reconnects.Sync, label("connection", "sync"))
		o.ObserveInt64(reconnects, status.Reconnects.Listener, label("connection", "listener"))
		o.ObserveFloat64(lostWatch, oneIf(status.LostWatches != ""))
		o.ObserveFloat64(lost, float64(status.LostChanges))
		for _, f := range status.ClassFlushes {
			o.ObserveInt64(classFlushes, f.Count, label("class", f.Class), label("table", f.Tables))
		}
		o.ObserveInt64(catchUps, status.CatchUps)
		for cause, count := range status.Flushes.byCause() {
			o.ObserveInt64(flushes, *count, label("cause", string(cause)))
		}
		if q := status.Quorum; q != nil {
			o.ObserveFloat64(onVouches, oneIf(q.OnVouches))
			o.ObserveFloat64(graceLeft, q.GraceLeft.Seconds())
			o.ObserveFloat64(spare, float64(q.Spare))
			for _, w := range q.Witnesses {
				o.ObserveFloat64(witnesses, 1, label("witness", w.URL), label("state", string(w.State)))
			}
		}
		if stats := t.logStats.Load(); stats != nil {
			o.ObserveFloat64(logRows, float64(stats.rows))
			o.ObserveFloat64(logBytes, float64(stats.bytes))
			o.ObserveFloat64(queueUse, stats.queueUse)
		}
		return nil
	}, all...)
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

func label(key, value string) metric.MeasurementOption {
	return metric.WithAttributes(attribute.String(key, value))
}

func (t *telemetry) close() error { return t.observer.Unregister() }

// applied records a batch that has been applied. If writers traced it, it gets a
// span in the first writer's trace, linked to all of them.
func (t *telemetry) applied(batch backstop.Batch, began time.Time, propagation time.Duration) {
	ctx := context.Background()
	if len(batch.Spans) > 0 {
		links := make([]trace.Link, len(batch.Spans))
		for i, writer := range batch.Spans {
			links[i].SpanContext = writer
		}
		var span trace.Span
		ctx, span = t.tracer.Start(trace.ContextWithRemoteSpanContext(ctx, batch.Spans[0]), "lockstep.fanout.apply",
			trace.WithSpanKind(trace.SpanKindConsumer), trace.WithTimestamp(began), trace.WithLinks(links...),
			trace.WithAttributes(t.replica,
				attribute.Int("lockstep.tags", len(batch.Tags)), attribute.String("lockstep.flush", string(batch.Flush))))
		span.End()
	}
	if propagation > 0 {
		t.propagation.Record(ctx, propagation.Seconds())
	}
}

// confirming starts to measure a call to Confirm.
func (t *telemetry) confirming(ctx context.Context) (_ context.Context, finish func(error)) {
	began := time.Now()
	ctx, span := t.tracer.Start(ctx, "lockstep.fanout.confirm", trace.WithAttributes(t.replica))
	return ctx, func(err error) {
		outcome := "confirmed"
		if err != nil {
			outcome = "unconfirmed"
			span.SetStatus(codes.Error, err.Error())
		}
		t.confirm.Record(ctx, time.Since(began).Seconds(), label("outcome", outcome))
		span.End()
	}
}
