package main

import "fmt"

var suites = []struct{ pkg, pattern, time string }{
	{"peers/cachebench", ".", "2s"},
	{"peers/policybench", ".", "1s"},
	{"peers/tokens", ".", "2s"},
	{"peers/forwardauthbench", ".", "4s"},
	{"frontend", ".", "1s"},
	{"coherence", ".", "3s"},
	{"dev", ".", "1x"},
}

// target is the bound on a row's result. The zero value is none.
type target struct{ atLeast, atMost float64 }

func (t target) judge(result float64) string {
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
	case ns >= 1e6:
		return fmt.Sprintf("%.3g ms", ns/1e6)
	case ns >= 1e3:
		return fmt.Sprintf("%.3g µs", ns/1e3)
	default:
		return fmt.Sprintf("%.3g ns", ns)
	}
}

func row(work, ours, rival, unit string, result float64, t target) {
	fmt.Printf("| %s | %s | %s | %.3g %s | %s |\n", work, ours, rival, result, unit, t.judge(result))
}

// cost is a row for a benchmark that reports the ratio of its two times itself.
func (r results) cost(work, benchmark, ours, rival, theirs string, atMost float64) {
	row(work, duration(r.get(benchmark, ours)), rival+": "+duration(r.get(benchmark, theirs)),
		"× the time", r.get(benchmark, "ratio"), target{atMost: atMost})
}

// speedup is a row for two sub-benchmarks.
func (r results) speedup(work, benchmark, rival, theirs string, atLeast float64) {
	ours, other := r.get(benchmark+"/lockstep", "ns/op"), r.get(benchmark+"/"+theirs, "ns/op")
	row(work, duration(ours), rival+": "+duration(other), "× as fast", other/ours, target{atLeast: atLeast})
}

func printTable(r results) {
	fmt.Print("\n| Work | Lockstep | Rival | Result | Target |\n| --- | --- | --- | --- | --- |\n")
	printCache(r)
	printRequests(r)
	printCoherence(r)
	printFootprint(r)
}

func printCache(r results) {
	for _, cores := range []string{"1", "2"} {
		hit := "Hit/cores=" + cores
		r.cost(fmt.Sprintf("Cache hit, %s-core, %.2f allocations", cores, r.get(hit, "allocs/hit")), hit, "lockstep-ns/hit", "otter", "otter-ns/hit", 1)
	}
	r.cost("Cache hit during 500 invalidations a second", "HitUnderChurn", "lockstep-ns/hit", "otter, which has none", "otter-ns/hit", 0)
	for _, load := range [][2]string{{"zipf", "Hit ratio, Zipf over 10 × capacity"}, {"zipf+flood", "The same with a flood of unknown keys"}} {
		name := "HitRatio/" + load[0]
		row(load[1], fmt.Sprintf("%.1f%%", r.get(name, "lockstep-%")), fmt.Sprintf("otter: %.1f%%", r.get(name, "otter-%")),
			"points behind", r.get(name, "points-behind"), target{atMost: 2})
	}
	r.cost("Dropping an account with 100,000 entries", "DropAccount", "ns/100000-entries", "with 10", "ns/10-entries", 2)
}

func printRequests(r results) {
	r.speedup("Warm SigV4 verify and authorize", "VerifyAndAuthorize", "the AWS SDK signing it", "sdk-signing", 1)
	r.speedup("The same", "VerifyAndAuthorize", "with the cache off", "cache-off", 50)
	r.speedup("20-statement policy", "Policy", "cedar-go", "cedar", 2)
	r.speedup("The same", "Policy", "OPA", "opa", 2)
	for _, alg := range []struct {
		name           string
		repeated, edge float64
	}{{"RS256", 0.1, 1.3}, {"ES256", 0, 1.8}} {
		r.cost("Repeated "+alg.name+" token", "Token/"+alg.name+"/repeated", "ns/op", "golang-jwt", "golang-jwt-ns/op", alg.repeated)
		r.cost("First-seen "+alg.name+" token", "Token/"+alg.name+"/first-seen", "ns/op", "golang-jwt", "golang-jwt-ns/op", 1.2)
		name := "ForwardAuth/" + alg.name
		rate := fmt.Sprintf("%.0f/s", r.get(name, "requests/s"))
		row("Forward-auth over HTTP, "+alg.name, rate, "an empty handler", "× the throughput", r.get(name, "ratio-empty"), target{atLeast: 0.8})
		row("The same", rate, "keyfunc with golang-jwt", "× the throughput", r.get(name, "ratio-keyfunc"), target{atLeast: alg.edge})
	}
}

func printCoherence(r results) {
	for _, fleet := range []struct {
		replicas string
		atMost   float64
	}{{"3", 2.5}, {"10", 0}, {"30", 5}} {
		r.cost("Confirmed write, "+fleet.replicas+" replicas", "ConfirmedWrite/replicas="+fleet.replicas, "ns/op", "bare write and NOTIFY", "rival-ns/op", fleet.atMost)
	}
	r.cost("Catching up on 100,000 log rows", "CatchUp", "ns/op", "on 10,000", "rival-ns/op", 12)
	r.cost(fmt.Sprintf("Reader's p99 during %.0f writes a second", r.get("ReaderP99", "writes/s")), "ReaderP99", "ns/op", "with none", "rival-ns/op", 2)
}

func printFootprint(r results) {
	fmt.Print("\n| Footprint | Measured |\n| --- | --- |\n")
	fmt.Printf("| Memory for each entry | %.0f B (otter: %.0f B) |\n", r.get("MemoryPerEntry", "lockstep-B/entry"), r.get("MemoryPerEntry", "otter-B/entry"))
	fmt.Printf("| A full cache's heap, before and after a million unknown keys | %.1f MB, %.1f MB |\n",
		r.get("UnknownKeyFlood", "MB-before"), r.get("UnknownKeyFlood", "MB-after"))
	idle := r.get("IdleMemory", "MB")
	fmt.Printf("| An idle replica's resident memory (%s) | %.0f MB |\n", target{atMost: 50}.judge(idle), idle)
	fmt.Printf("| An idle replica's cost to Postgres | %.0f connections, %.1f transactions/s, %.0f B/s of WAL |\n",
		r.get("IdleReplica", "connections"), r.get("IdleReplica", "tx/s"), r.get("IdleReplica", "WAL-B/s"))
	for _, alg := range []string{"RS256", "ES256"} {
		fmt.Printf("| Cores to verify 50,000 %s tokens a second | %.2g repeated, %.2g first-seen |\n",
			alg, r.get("Token/"+alg+"/repeated", "cores-at-50k/s"), r.get("Token/"+alg+"/first-seen", "cores-at-50k/s"))
	}
}
