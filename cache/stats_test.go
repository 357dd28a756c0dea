package cache_test

import (
	"encoding/json"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/google/go-cmp/cmp"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/lockstep-cache/lockstep/cache"
)

func newMeter() (*sdkmetric.MeterProvider, *sdkmetric.ManualReader) {
	reader := sdkmetric.NewManualReader()
	return sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)), reader
}

// collect returns the values that carry the cache's name, by instrument.
func collect(t *testing.T, reader *sdkmetric.ManualReader, cacheName string) map[string]int64 {
	t.Helper()
	var all metricdata.ResourceMetrics
	must.Equal(t, "error", reader.Collect(t.Context(), &all), nil)
	values := map[string]int64{}
	for _, scope := range all.ScopeMetrics {
		for _, m := range scope.Metrics {
			var points []metricdata.DataPoint[int64]
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				points = data.DataPoints
			case metricdata.Gauge[int64]:
				points = data.DataPoints
			}
			for _, p := range points {
				if name, _ := p.Attributes.Value("cache"); name.AsString() == cacheName {
					values[m.Name] = p.Value
				}
			}
		}
	}
	return values
}

func TestCountersAsJSONAndMetrics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, reader := newMeter()
		r := newRig(t, rigConfig{MeterProvider: provider})
		open(t, rigConfig{Name: "off", Load: echo[string], MeterProvider: provider, Settings: cache.Settings{Disabled: true}})

		// Each counter ends on a number of its own, so that none can pass for another.
		for i := range 16 {
			r.miss(strconv.Itoa(i), "v")
		}
		for range 7 {
			r.hit("0", "v")
		}
		time.Sleep(softTTL)
		for i, end := range []func(*load){
			func(l *load) { l.returns("v") },
			func(l *load) { l.fails(errDown) },
			func(l *load) { l.fails(errDown) },
			func(l *load) { r.Invalidate("3"); l.returns("v") },
			func(l *load) { r.Invalidate("4"); l.returns("v") },
			func(l *load) { r.Invalidate("5"); l.returns("v") },
			func(*load) {},
		} {
			end(r.staleHit(strconv.Itoa(i), "v"))
		}
		for range 4 {
			r.hit("6", "v")
		}
		r.domain.Invalidate("key:7", "key:8")
		r.missWith("absent", cache.ErrNotFound)
		for range 6 {
			r.read("absent").failed(cache.ErrNotFound)
		}

		encoded, err := json.Marshal(r.Stats())
		must.Equal(t, "error", err, nil)
		must.Equal(t, "JSON", string(encoded), `{"hits":7,"stale_hits":11,"misses":17,"negative_hits":6,`+
			`"refresh_success":1,"refresh_failure":2,"refresh_skipped_inflight":4,"refresh_dropped_epoch":3,`+
			`"invalidations":5,"entry_count":12,"pass_through":false,"verified":0,"missed_writes":0}`)

		if diff := cmp.Diff(map[string]int64{
			"lockstep.cache.hits":                     7,
			"lockstep.cache.stale_hits":               11,
			"lockstep.cache.misses":                   17,
			"lockstep.cache.negative_hits":            6,
			"lockstep.cache.refresh_success":          1,
			"lockstep.cache.refresh_failure":          2,
			"lockstep.cache.refresh_skipped_inflight": 4,
			"lockstep.cache.refresh_dropped_epoch":    3,
			"lockstep.cache.invalidations":            5,
			"lockstep.cache.entry_count":              12,
			"lockstep.cache.verified":                 0,
			"lockstep.cache.missed_writes":            0,
			"lockstep.cache.pass_through":             0,
		}, collect(t, reader, r.Name())); diff != "" {
			t.Errorf("metrics (-want +got):\n%s", diff)
		}

		r.Close()
		must.Equal(t, "instruments of a closed cache", len(collect(t, reader, r.Name())), 0)
		must.Equal(t, "pass_through of the other", collect(t, reader, "off")["lockstep.cache.pass_through"], 1)
	})
}
