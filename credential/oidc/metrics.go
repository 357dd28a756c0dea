package oidc

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
)

// metrics reads the issuers' counters at collection, so a request pays nothing.
type metrics struct {
	refreshes, misses metric.Int64ObservableCounter
	breaker, keys     metric.Int64ObservableGauge
	age               metric.Float64ObservableGauge
	registration      metric.Registration
}

func observe(provider metric.MeterProvider, issuers []*issuer) (*metrics, error) {
	if provider == nil {
		provider = noop.NewMeterProvider()
	}
	meter := provider.Meter("github.com/lockstep-cache/lockstep/credential/oidc")
	var (
		m    metrics
		errs [6]error
	)
	m.refreshes, errs[0] = meter.Int64ObservableCounter("lockstep.oidc.jwks.refreshes",
		metric.WithDescription("Fetches of an issuer's keys, by result."))
	m.misses, errs[1] = meter.Int64ObservableCounter("lockstep.oidc.jwks.misses",
		metric.WithDescription("Tokens refused because their key is unknown."))
	m.breaker, errs[2] = meter.Int64ObservableGauge("lockstep.oidc.breaker.state",
		metric.WithDescription("The breaker on fetches: 0 closed, 1 half-open, 2 open."))
	m.keys, errs[3] = meter.Int64ObservableGauge("lockstep.oidc.jwks.keys",
		metric.WithDescription("Keys honoured, current and retired."))
	m.age, errs[4] = meter.Float64ObservableGauge("lockstep.oidc.jwks.age", metric.WithUnit("s"),
		metric.WithDescription("Time since the last good fetch; absent before the first."))
	m.registration, errs[5] = meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		for _, is := range issuers {
			m.collect(o, is)
		}
		return nil
	}, m.refreshes, m.misses, m.breaker, m.keys, m.age)
	return &m, errors.Join(errs[:]...)
}

func (m *metrics) collect(o metric.Observer, is *issuer) {
	labels := func(more ...attribute.KeyValue) metric.ObserveOption {
		return metric.WithAttributes(append(more, attribute.String("issuer", is.URL))...)
	}
	o.ObserveInt64(m.refreshes, is.successes.Load(), labels(attribute.String("result", "success")))
	o.ObserveInt64(m.refreshes, is.failures.Load(), labels(attribute.String("result", "failure")))
	o.ObserveInt64(m.misses, is.misses.Load(), labels())
	o.ObserveInt64(m.breaker, is.breaker.Load(), labels())

	keys, now := is.keys.Load(), time.Now()
	var retired int64
	for _, key := range keys.retired {
		if now.Before(key.until) {
			retired++
		}
	}
	o.ObserveInt64(m.keys, int64(len(keys.current)), labels(attribute.String("state", "current")))
	o.ObserveInt64(m.keys, retired, labels(attribute.String("state", "retired")))
	if !keys.fetched.IsZero() {
		o.ObserveFloat64(m.age, now.Sub(keys.fetched).Seconds(), labels())
	}
}

func (m *metrics) close() { _ = m.registration.Unregister() }
