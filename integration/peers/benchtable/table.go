package main

import (
	"fmt"
	"strconv"
)

// report is the results, and the rows made of them so far.
type report struct {
	results
	work, footprints string
}

func (r *report) print() {
	if r.work != "" {
		fmt.Print("\n| Work | Lockstep | Rival | Result | Target |\n| --- | --- | --- | --- | --- |\n", r.work)
	}
	if r.footprints != "" {
		fmt.Print("\n| Footprint | Measured |\n| --- | --- |\n", r.footprints)
	}
}

// target is the bound on a row's result. The zero value is none.
type target struct{ atLeast, atMost float64 }

func (t target) verdict(result float64) string {
	text, met := fmt.Sprintf("≤ %g", t.atMost), result <= t.atMost
	if t.atLeast > 0 {
		text, met = fmt.Sprintf("≥ %g", t.atLeast), result >= t.atLeast
	} else if t.atMost == 0 {
		return ""
	}
	if !met {
		text += ", **missed**"
	}
	return text
}

func duration(ns float64) string {
	switch {
	case ns >= 1e9:
		return fmt.Sprintf("%.3g s", ns/1e9)
	case ns >= 1e6:
		return fmt.Sprintf("%.3g ms", ns/1e6)
	case ns >= 1e3:
		return fmt.Sprintf("%.3g µs", ns/1e3)
	default:
		return fmt.Sprintf("%.3g ns", ns)
	}
}

func (r *report) row(work, ours, rival, unit string, result float64, t target) {
	r.work += fmt.Sprintf("| %s | %s | %s | %.3g %s | %s |\n", work, ours, rival, result, unit, t.verdict(result))
}

func (r *report) footprint(what, format string, figures ...any) {
	r.footprints += fmt.Sprintf("| %s | %s |\n", what, fmt.Sprintf(format, figures...))
}

// cost is a row for a benchmark that reports the ratio of its two times itself.
func (r *report) cost(work, benchmark, ours, rival, theirs string, atMost float64) {
	r.row(work, duration(r.get(benchmark, ours)), rival+": "+duration(r.get(benchmark, theirs)),
		"× the time", r.get(benchmark, "ratio"), target{atMost: atMost})
}

// speedup is a row for two sub-benchmarks.
func (r *report) speedup(work, benchmark, rival, theirs string, atLeast float64) {
	ours, other := r.get(benchmark+"/lockstep", "ns/op"), r.get(benchmark+"/"+theirs, "ns/op")
	r.row(work, duration(ours), rival+": "+duration(other), "× as fast", other/ours, target{atLeast: atLeast})
}

// thousands writes a whole number with commas.
func thousands(n float64) string {
	text := strconv.Itoa(int(n))
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
