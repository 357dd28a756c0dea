package main

import "fmt"

// A run is the benchmarks of one package under integration/.
type run struct{ pkg, pattern, time string }

// A suite is some runs and the rows that come of them.
type suite struct {
	runs []run
	rows func(*report)
}

const usualSuites = "cache,requests,coherence,writes,idle,population"

var suites = map[string]suite{
	"cache": {[]run{{"peers/cachebench", ".", "2s"}}, cacheRows},
	"requests": {[]run{
		{"peers/policybench", ".", "1s"}, {"peers/tokens", ".", "2s"}, {"peers/forwardauthbench", ".", "4s"}, {"frontend", ".", "1s"},
	}, requestRows},
	"coherence":  {[]run{{"coherence", ".", "3s"}, {"gateway", "Streams", "1x"}, {"peers/redisbench", ".", "3s"}}, coherenceRows},
	"writes":     {[]run{{"writes", ".", "1x"}}, writeRows},
	"idle":       {[]run{{"dev", ".", "1x"}}, idleRows},
	"population": {[]run{{"population", "Population|Outages", "1x"}}, populationRows},
	"million":    {[]run{{"population", "Million", "1x"}}, millionRows},
}

func cacheRows(r *report) {
	for _, cores := range []string{"1", "2"} {
		hit := "Hit/cores=" + cores
		r.cost(fmt.Sprintf("Cache hit, %s-core, %.2f allocations", cores, r.get(hit, "allocs/hit")), hit, "lockstep-ns/hit", "otter", "otter-ns/hit", 1)
	}
	r.cost("Cache hit during 500 invalidations a second", "HitUnderChurn", "lockstep-ns/hit", "otter, which has none", "otter-ns/hit", 1.2)
	for _, load := range [][2]string{{"zipf", "Hit ratio, Zipf over 10 × capacity"}, {"zipf+flood", "The same with a flood of unknown keys"}} {
		name := "HitRatio/" + load[0]
		r.row(load[1], fmt.Sprintf("%.1f%%", r.get(name, "lockstep-%")), fmt.Sprintf("otter: %.1f%%", r.get(name, "otter-%")),
			"points behind", r.get(name, "points-behind"), target{atMost: 2})
	}
	r.cost("Zipf reads of a cache that holds 5% of the keys", "Eviction", "lockstep-ns/read", "otter", "otter-ns/read", 3)
	r.cost("Dropping an account with 100,000 entries", "DropAccount", "ns/100000-entries", "with 10", "ns/10-entries", 2)
	entry := r.get("MemoryPerEntry", "lockstep-B/entry")
	r.footprint("Bytes for each entry ("+target{atMost: 200}.verdict(entry)+")", "%.0f B (otter: %.0f B)", entry, r.get("MemoryPerEntry", "otter-B/entry"))
	r.footprint("A full cache's heap, before and after a million unknown keys", "%.1f MB, %.1f MB",
		r.get("UnknownKeyFlood", "MB-before"), r.get("UnknownKeyFlood", "MB-after"))
}

func requestRows(r *report) {
	r.speedup("Warm SigV4 verify and authorize", "VerifyAndAuthorize", "the AWS SDK signing it", "sdk-signing", 1)
	r.speedup("The same", "VerifyAndAuthorize", "with the cache off", "cache-off", 50)
	r.cost("The first confirmed change after every replica is killed", "ReturnFromACrash", "ns/op", "a lease", "lease-ns", 3)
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
		r.row("Forward-auth over HTTP, "+alg.name+", 100,000 revocations on record", rate, "an empty handler", "× the throughput", r.get(name, "ratio-empty"), target{atLeast: 0.85})
		r.row("The same", rate, "keyfunc with golang-jwt", "× the throughput", r.get(name, "ratio-keyfunc"), target{atLeast: alg.edge})
		r.footprint("Cores to verify 50,000 "+alg.name+" tokens a second", "%.2g repeated, %.2g first-seen",
			r.get("Token/"+alg.name+"/repeated", "cores-at-50k/s"), r.get("Token/"+alg.name+"/first-seen", "cores-at-50k/s"))
	}
	r.row("Reverse proxy, a repeated RS256 token", fmt.Sprintf("%.0f/s", r.get("Proxy", "requests/s")),
		"a bare `httputil.ReverseProxy`", "× the throughput", r.get("Proxy", "ratio-bare"), target{atLeast: 0.9})
	for _, kind := range []string{"service", "OIDC"} {
		name := "Embedded/" + kind
		r.row("Embedded middleware over HTTP, a repeated "+kind+" token and a policy", fmt.Sprintf("%.0f/s", r.get(name, "requests/s")),
			"an empty handler", "× the throughput", r.get(name, "ratio-empty"), target{atLeast: 0.9})
	}
}

func coherenceRows(r *report) {
	for _, fleet := range []struct {
		replicas string
		atMost   float64
	}{{"3", 2}, {"10", 0}, {"30", 3}} {
		r.cost("Confirmed write, "+fleet.replicas+" replicas", "ConfirmedWrite/replicas="+fleet.replicas, "ns/op", "bare write and NOTIFY", "rival-ns/op", fleet.atMost)
	}
	r.cost("A change through the API beside 5,000 open streams", "ConfirmBesideStreams", "ns/op", "with none", "rival-ns/op", 1.5)
	r.cost("Catching up on 100,000 log rows", "CatchUp", "ns/op", "on 10,000", "rival-ns/op", 12)
	r.cost(fmt.Sprintf("Reader's p99 during %.0f writes a second", r.get("ReaderP99", "writes/s")), "ReaderP99", "ns/op", "with none", "rival-ns/op", 2)
	r.row("16 writers on a watched table, 3 nodes, `commit_delay = 2000`", fmt.Sprintf("%.0f/s", r.get("Writers", "commits/s")),
		fmt.Sprintf("an unwatched table: %.0f/s", r.get("Writers", "rival-commits/s")), "× the throughput", r.get("Writers", "ratio"), target{atLeast: 0.8})
	r.cost("A hit on a three-table join", "Query/hit", "ns/op", "in `CacheTable`", "rival-ns/op", 1.05)
	r.cost("The same", "RedisHit", "ns/op", "in rueidis's client-side cache", "rival-ns/op", 1)
	r.cost("`Transact` until three readers have the value, 2 ms away", "RedisWrite", "ns/op", "a write and a Redis `DEL`", "rival-ns/op", 0)
	r.cost("A miss on it", "Query/miss", "ns/op", "the query through pgx", "rival-ns/op", 2.5)
	r.row("Its entries that three writes drop, of 100,000", thousands(r.get("Query/dropped", "ns/op")), "those that changed: "+thousands(r.get("Query/dropped", "rival-ns/op")),
		"× as many", r.get("Query/dropped", "ratio"), target{atMost: 2})
	r.cost("An update of a column that nothing reads", "Query/unread", "ns/op", "on an unwatched table", "rival-ns/op", 1.25)
	r.cost("A write to a table that ten queries read, by three keys", "Query/ten", "ns/op", "that one reads", "rival-ns/op", 1.5)
	r.cost("Declaring a cache among 1,000 watched tables", "Declaration", "ns/op", "among 10", "rival-ns/op", 1.5)
	r.footprint("An idle replica's cost to Postgres", "%.0f connections, %.1f transactions/s, %.0f B/s of WAL",
		r.get("IdleReplica", "connections"), r.get("IdleReplica", "tx/s"), r.get("IdleReplica", "WAL-B/s"))
}

func writeRows(r *report) {
	get := func(unit string) float64 { return r.get("Writes", unit) }
	r.row("`AssumeRole`, with 2 ms each way to Postgres", "", "", "round trips in a row", get("assume-trips"), target{atMost: 4})
	r.row("A confirmed `DeleteAccessKey`", "", "", "round trips in a row", get("revoke-trips"), target{atMost: 8})
	one, eight := get("one-sessions/s"), get("eight-sessions/s")
	r.row("Sessions in one account ("+target{atLeast: 210}.verdict(one)+")", fmt.Sprintf("%.0f/s", one), fmt.Sprintf("in eight: %.0f/s", eight),
		"× the throughput", one/eight, target{atLeast: 0.9})
	for _, load := range [][2]string{{"saturated", "that load"}, {"paced", "200 sessions a second"}} {
		beside, idle := get(load[0]+"-ns"), get("idle-ns")
		r.row(fmt.Sprintf("A revocation beside %s, in %.0f round trips", load[1], get(load[0]+"-trips")), duration(beside), "when idle: "+duration(idle),
			"× the time", beside/idle, target{atMost: 2})
	}
}

func idleRows(r *report) {
	idle := r.get("IdleMemory", "MB")
	r.footprint("An idle replica's resident memory ("+target{atMost: 50}.verdict(idle)+")", "%.0f MB", idle)
}

func populationRows(r *report) {
	sizeRows(r, "Population", 0.85, 12, 2000)
	const outages = "Outages/even"
	r.row("A restart, a crash, a promotion and another outage, with no 503", thousands(r.get(outages, "requests"))+" requests", "all entries",
		"% reloaded", r.get(outages, "reloaded-%"), target{atMost: 1})
	r.cost("The worst p99 in the ten seconds after one of those", outages, "after-p99-ns", "before", "before-p99-ns", 2)
	for _, size := range []struct {
		prefix string
		inAll  float64
	}{{"fifth-", 0.03}, {"", 0}} {
		get := func(unit string) float64 { return r.get("Population/statements", size.prefix+unit) }
		ours := fmt.Sprintf("%.1f/s", get("statements/request")*get("requests/s"))
		r.row(fmt.Sprintf("Statements, %s users, Zipf, %s requests a second", thousands(get("users")), thousands(get("requests/s"))),
			ours, "", "a request", get("statements/request"), target{atMost: size.inAll})
		r.row("The same", ours, fmt.Sprintf("the fleet when idle: %.1f/s", get("idle-statements/s")),
			"more a request", get("beyond-idle/request"), target{atMost: 0.01})
	}
}

func millionRows(r *report) {
	sizeRows(r, "Million", 0.75, 0, 0)
	const idle = "Million/idle"
	r.row("Postgres's processor time for that fleet when idle", fmt.Sprintf("%.1f%% of a core", r.get(idle, "core-%")),
		fmt.Sprintf("%s users: %.1f%%", thousands(r.get(idle, "few-users")), r.get(idle, "few-core-%")), "× the time", r.get(idle, "ratio"), target{atMost: 1.5})
}

// sizeRows are those that a population of either size has, with their targets.
func sizeRows(r *report, benchmark string, throughput, preloadRatio, heapBytes float64) {
	even, heap, preload := benchmark+"/even", benchmark+"/heap", benchmark+"/preload"
	users := thousands(r.get(even, "users")) + " users"
	speed := func(prefix string) string {
		return fmt.Sprintf("%.0f/s, p99 %s", r.get(even, prefix+"requests/s"), duration(r.get(even, prefix+"p99-ns")))
	}
	r.row(users+" asking evenly", speed(""), "two of them: "+speed("two-"), "× the throughput", r.get(even, "two-ratio"), target{})
	r.row("The same", speed(""), "a fleet with only two: "+speed("apart-"), "× the throughput", r.get(even, "apart-ratio"), target{atLeast: throughput})
	r.cost("Preloading "+users+", with no 503 meanwhile", preload, "preload-ns", "a tenth of them", "tenth-ns", preloadRatio)

	what, each := "Heap for each of "+users, r.get(heap, "B/user")
	if heapBytes > 0 {
		what += " (" + target{atMost: heapBytes}.verdict(each) + ")"
	}
	r.footprint(what, "%.0f B once all have asked, %.0f B before; %s entries left out",
		each, r.get(heap, "preloaded-B/user"), thousands(r.get(heap, "left-out")))
	r.footprint("A busy replica's resident memory with "+users, "%.0f MB", r.get(even, "resident-MB"))
	r.footprint("Postgres's share of its and the busy replicas' processor time with "+users, "%.1f%%", r.get(even, "postgres-%"))
}
