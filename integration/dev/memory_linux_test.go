package dev_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

// BenchmarkIdleMemory reports the largest resident set among dev's replicas, ten
// seconds after they have served its probe and checked the operator's password.
func BenchmarkIdleMemory(b *testing.B) {
	f := openTerminal(b).start(b, "lockstep dev")
	for b.Loop() {
		time.Sleep(10 * time.Second)
	}
	var largest float64
	for _, r := range f.Replicas {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.PID))
		must(b, err)
		_, rest, _ := strings.Cut(string(status), "VmRSS:")
		var kib float64
		_, err = fmt.Sscan(rest, &kib)
		must(b, err)
		largest = max(largest, kib*1024/1e6)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(largest, "MB")
}
