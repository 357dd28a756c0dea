// Package cachebench measures package cache against otter v2, both with expiry,
// refresh and counters on. It holds only benchmarks:
//
//	go test -run '^$' -bench . ./cachebench
//
// Each comparison runs both sides in one benchmark, in alternating slices, so
// that whatever else the machine is doing slows them alike.
package cachebench
