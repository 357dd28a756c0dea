// Package telemetry builds a replica's OpenTelemetry providers and its logger.
package telemetry

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/lockstep-cache/lockstep/internal/base/version"
)

// NewLogger returns a logger. Settings that config would refuse give text, at level info.
func NewLogger(w io.Writer, format, level string) *slog.Logger {
	var l slog.Level
	_ = l.UnmarshalText([]byte(level)) // An unknown level leaves l at info.
	opts := &slog.HandlerOptions{Level: l}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}

// Telemetry is one replica's providers. Nothing in it is global.
type Telemetry struct {
	Meters  *sdkmetric.MeterProvider
	Tracers trace.TracerProvider
	// Prometheus serves the metrics as text.
	Prometheus http.Handler

	traces *sdktrace.TracerProvider
}

// Start always collects for Prometheus. It exports a signal over OTLP when the
// standard OTEL_* variables give that signal an endpoint or name the exporter. As
// the specification asks, a value that it cannot use gets a warning and is ignored.
func Start(ctx context.Context, replicaID string, log *slog.Logger) (*Telemetry, error) {
	res, err := resource.New(ctx, resource.WithAttributes(
		attribute.String("service.name", "lockstep"),
		attribute.String("service.version", version.String()),
		attribute.String("service.instance.id", replicaID),
	), resource.WithFromEnv())
	if err != nil {
		log.Warn("part of OTEL_RESOURCE_ATTRIBUTES is ignored", "error", err)
	}
	registry := prometheus.NewRegistry()
	prometheus.WrapRegistererWithPrefix("lockstep_", registry).MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	scraped, err := otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithoutScopeInfo(), otelprom.WithoutTargetInfo())
	if err != nil {
		return nil, err
	}
	metrics, errMetrics := exporter(log, "METRICS",
		func() (sdkmetric.Exporter, error) { return otlpmetrichttp.New(ctx) },
		func() (sdkmetric.Exporter, error) { return otlpmetricgrpc.New(ctx) })
	spans, errSpans := exporter(log, "TRACES",
		func() (sdktrace.SpanExporter, error) { return otlptracehttp.New(ctx) },
		func() (sdktrace.SpanExporter, error) { return otlptracegrpc.New(ctx) })
	if err := errors.Join(errMetrics, errSpans); err != nil {
		return nil, err
	}

	options := []sdkmetric.Option{sdkmetric.WithResource(res), sdkmetric.WithReader(scraped)}
	if metrics != nil {
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(metrics)))
	}
	t := &Telemetry{
		Meters:     sdkmetric.NewMeterProvider(options...),
		Tracers:    noop.NewTracerProvider(),
		Prometheus: promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
	}
	if spans != nil {
		t.traces = sdktrace.NewTracerProvider(sdktrace.WithResource(res), sdktrace.WithBatcher(spans))
		t.Tracers = t.traces
	}
	return t, nil
}

// exporter returns the OTLP exporter that the environment asks for, or nil.
func exporter[E any](log *slog.Logger, signal string, overHTTP, overGRPC func() (E, error)) (none E, err error) {
	setting := func(name string) string {
		return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+signal+"_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
	}
	named := strings.ToLower(os.Getenv("OTEL_" + signal + "_EXPORTER"))
	wanted := strings.Contains(named, "otlp") || named == "" && setting("ENDPOINT") != ""
	if !wanted || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return none, nil
	}
	protocol := strings.ToLower(strings.TrimSpace(setting("PROTOCOL")))
	if protocol == "grpc" {
		return overGRPC()
	}
	if protocol != "" && protocol != "http/protobuf" {
		log.Warn("OTEL_EXPORTER_OTLP_PROTOCOL is neither http/protobuf nor grpc, so http/protobuf is used", "signal", signal, "protocol", protocol)
	}
	return overHTTP()
}

// Shutdown sends what is still buffered.
func (t *Telemetry) Shutdown(ctx context.Context) error {
	var err error
	if t.traces != nil {
		err = t.traces.Shutdown(ctx)
	}
	return errors.Join(err, t.Meters.Shutdown(ctx))
}
