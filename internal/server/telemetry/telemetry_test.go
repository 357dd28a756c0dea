package telemetry

import (
	"net/http"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestAnUnusableVariableGetsAWarning(t *testing.T) {
	t.Setenv("OTEL_METRICS_EXPORTER", "none") // With no spans, nothing is then sent.
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", webtest.Serve(t, func(http.ResponseWriter, *http.Request) {}))
	for _, c := range []struct {
		name, value string
		warns       bool
	}{
		{"OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", true},
		{"OTEL_EXPORTER_OTLP_PROTOCOL", "GRPC", false},
		{"OTEL_RESOURCE_ATTRIBUTES", "team=blue,", true},
	} {
		t.Run(c.value, func(t *testing.T) {
			t.Setenv(c.name, c.value)
			var log strings.Builder
			started, err := Start(t.Context(), "replica", NewLogger(&log, "text", "warn"))
			must.OK(t, err)
			must.Equal(t, "traces are exported", started.traces != nil, true)
			must.OK(t, started.Shutdown(t.Context()))
			must.Equal(t, "a warning names the variable", strings.Contains(log.String(), c.name), c.warns)
		})
	}
}
