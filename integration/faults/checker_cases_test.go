package faults

import (
	"strings"
	"testing"
)

// In these histories a moment is a plain number, and the replica's lease is 100.
var example = &source{name: "replica-1", limit: 100}

const legal breach = ""

func wrote(start, end moment, v value, o outcome) write {
	return write{span{start, end}, "r", v, o, "replica-2"}
}

func saw(start, end moment, v value) read { return read{span{start, end}, "r", v, example} }

func stored(start, end moment, v value) read { return read{span{start, end}, "r", v, database} }

func TestCheckerOnReads(t *testing.T) {
	one := wrote(0, 10, 1, confirmed)
	then := func(more ...write) history { return history{writes: append([]write{one}, more...)} }
	two, loose, maybe := wrote(20, 30, 2, confirmed), wrote(20, 30, 2, unconfirmed), wrote(20, 30, 2, unknown)
	rewoundTo := func(v value, more ...write) history {
		h := then(append(more, two)...)
		h.rewinds = []rewind{{span: span{50, 60}, to: state{"r": v}}}
		return h
	}
	confirmedAt := func(h history, calls ...span) history {
		h.confirms = calls
		return h
	}
	other := write{span{40, 50}, "other", 1, confirmed, "replica-2"}
	always := func(verdict value, h history) history {
		h.verdicts = map[string]value{"r": verdict}
		return h
	}

	for _, c := range []struct {
		name string
		history
		read read
		want breach
	}{
		{"the latest value", then(two), saw(31, 32, 2), legal},
		{"the old value during a write", then(two), saw(29, 90, 1), legal},
		{"the new value during a write", then(two), saw(15, 21, 2), legal},
		{"the old value after confirmation", then(two), saw(31, 32, 1), staleRead},
		{"the old value while yet another write runs", then(two, wrote(31, 90, 3, confirmed)), saw(40, 41, 1), staleRead},
		{"a refusal after the first write", then(), saw(11, 12, refused), staleRead},
		{"a value from the future", then(two), saw(11, 19, 2), phantomRead},
		{"a value never written", then(two), saw(31, 32, garbled), phantomRead},
		{"a register never written", history{}, saw(1, 2, allowed), phantomRead},
		{"a value that comes round again", then(two, wrote(40, 50, 1, confirmed)), saw(35, 41, 1), legal},
		{"before it comes round again", then(two, wrote(40, 50, 1, confirmed)), saw(35, 39, 1), staleRead},

		{"unconfirmed, within the lease", then(loose), saw(130, 131, 1), legal},
		{"unconfirmed, past the lease", then(loose), saw(131, 132, 1), unseenChange},
		{"unconfirmed, past a later confirmed write", then(loose, other), saw(51, 52, 1), unseenChange},
		{"unconfirmed, during a later confirmed write", then(loose, other), saw(49, 52, 1), legal},
		{"unconfirmed, past a confirmation begun too early", confirmedAt(then(loose), span{29, 40}), saw(51, 52, 1), legal},
		{"unconfirmed, past the quicker of two", confirmedAt(then(loose), span{31, 99}, span{35, 40}), saw(41, 42, 1), unseenChange},

		{"unknown, and it did not happen", then(maybe, other), saw(900, 901, 1), legal},
		{"unknown, and it happened", then(maybe), saw(900, 901, 2), legal},
		{"unknown, and overwritten", then(maybe, wrote(40, 50, 3, confirmed)), saw(51, 52, 2), staleRead},
		{"unknown excuses nothing older", then(maybe), saw(900, 901, refused), staleRead},

		{"Postgres has the write", then(two), stored(31, 32, 2), legal},
		{"Postgres lost a confirmed write", then(two), stored(31, 32, 1), lostWrite},
		{"Postgres lost an unconfirmed write", then(loose), stored(31, 32, 1), lostWrite},
		{"Postgres lost a write to a rewind", rewoundTo(1), stored(61, 62, 1), legal},
		{"Postgres lost more than the rewind did", rewoundTo(1), stored(61, 62, refused), lostWrite},

		{"the restored value before the rewind", rewoundTo(1), saw(40, 49, 1), staleRead},
		{"the restored value during the rewind", rewoundTo(1), saw(51, 52, 1), legal},
		{"the lost value within the lease", rewoundTo(1), saw(160, 161, 2), legal},
		{"the lost value past the lease", rewoundTo(1), saw(161, 162, 2), keptLoss},
		{"the lost value past a confirmation", confirmedAt(rewoundTo(1), span{61, 70}), saw(71, 72, 2), keptLoss},
		{"a write beside the rewind was kept", rewoundTo(1, wrote(45, 55, 3, confirmed)), saw(900, 901, 3), legal},
		{"a write beside the rewind was lost", rewoundTo(1, wrote(55, 65, 3, confirmed)), saw(900, 901, 1), legal},
		{"the restored value after a new write", rewoundTo(1, wrote(61, 65, 3, confirmed)), saw(66, 67, 1), staleRead},
		{"a register that the rewind removed", rewoundTo(refused), saw(161, 162, 2), keptLoss},

		{"an issue confirms nothing else", then(loose, write{span{40, 50}, "key/k", allowed, issued, "replica-2"}), saw(51, 52, 1), legal},

		{"always allowed, by either state", always(allowed, then(loose)), saw(25, 26, 1), legal},
		{"always allowed, and refused", always(allowed, then(loose)), saw(25, 26, refused), tornRead},
		{"always allowed, by an old state", always(allowed, then(two)), saw(31, 32, 1), staleRead},
		{"always refused, and refused", always(refused, history{}), saw(25, 26, refused), legal},
		{"always refused, and allowed", always(refused, history{}), saw(25, 26, 2), tornRead},
	} {
		if got := breachOf(c.history, c.read); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func breachOf(h history, r read) breach {
	h.reads, h.hits = []read{r}, 1
	if found := newChecker(h).violations(); len(found) > 0 {
		return found[0].breach
	}
	return legal
}

// A credential is issued, and revoked from 20. A rewind from 50 to 60 loses the
// revocation, and the replicas have replayed by 70.
func TestCheckerOnLostRevocations(t *testing.T) {
	const prompt, late = true, false
	for _, c := range []struct {
		name    string
		revoked moment
		outcome outcome
		prompt  bool
		read    read
		want    breach
	}{
		{"refused throughout", 30, confirmed, prompt, saw(61, 62, refused), legal},
		{"refused for good", 30, confirmed, prompt, saw(900, 901, refused), legal},
		{"allowed before the rewind", 30, confirmed, prompt, saw(31, 32, allowed), staleRead},
		{"allowed by a slow read that began before the revocation", 30, confirmed, prompt, saw(15, 55, allowed), legal},
		{"allowed before the replay", 30, confirmed, prompt, saw(61, 62, allowed), revived},
		{"allowed after the replay", 30, confirmed, prompt, saw(900, 901, allowed), revived},
		{"in Postgres before the replay", 30, confirmed, prompt, stored(61, 62, allowed), legal},
		{"in Postgres after the replay", 30, confirmed, prompt, stored(71, 72, allowed), revived},
		{"allowed within a lease of a late replay", 30, confirmed, late, saw(170, 171, allowed), legal},
		{"allowed past that", 30, confirmed, late, saw(171, 172, allowed), revived},
		{"unconfirmed, and lost", 30, unconfirmed, prompt, saw(900, 901, allowed), legal},
		{"unconfirmed, and replayed", 30, unconfirmed, prompt, stored(900, 901, refused), legal},
		{"unknown, and replayed", 30, unknown, prompt, saw(900, 901, refused), legal},
		{"confirmed beside the rewind, and lost", 55, confirmed, prompt, saw(900, 901, allowed), legal},
	} {
		for register, to := range map[string]state{"key/k": {"key/k": allowed}, "oidc/alice": {}} {
			c.read.register = register
			got := breachOf(history{
				writes:  []write{{span{0, 10}, register, allowed, issued, ""}, {span{20, c.revoked}, register, refused, c.outcome, ""}},
				rewinds: []rewind{{span{50, 60}, to, 70, c.prompt}},
			}, c.read)
			if got != c.want {
				t.Errorf("%s, %s: got %q, want %q", c.name, register, got, c.want)
			}
		}
	}
}

func TestCheckerWantsHits(t *testing.T) {
	four := []read{saw(1, 2, refused), saw(1, 2, refused), saw(1, 2, refused), saw(1, 2, refused), stored(1, 2, refused)}
	for name, c := range map[string]struct {
		history
		fails bool
	}{
		"half":     {history{reads: four, hits: 2}, false},
		"fewer":    {history{reads: four, hits: 1}, true},
		"no reads": {history{}, true},
	} {
		found := newChecker(c.history).violations()
		if fails := len(found) == 1 && found[0].breach == tooFewHits; fails != c.fails {
			t.Errorf("%s: got %v", name, found)
		}
	}
}

func TestCheckerPrintsTheOffendingHistory(t *testing.T) {
	c := newChecker(history{
		writes: []write{wrote(0, 10, 1, confirmed), wrote(20, 30, 2, confirmed), wrote(90, 99, 3, confirmed)},
		reads:  []read{saw(31, 32, 1)},
		faults: []injection{{span: span{1, 2}, step: step{kind: "earlier"}}, {span: span{15, 40}, step: step{kind: "link cut"}}},
		hits:   1,
	})
	lines := strings.Split(c.explain(c.violations()[0]), "\n")
	want := []string{string(staleRead), "the start set 0", "set 1, confirmed", "link cut", "set 2, confirmed   <- missed", "replica-1 answered 1   <- this read"}
	if len(lines) != len(want) {
		t.Fatalf("got %q, want lines with %q", lines, want)
	}
	for i, line := range lines {
		if !strings.Contains(line, want[i]) {
			t.Errorf("line %d is %q, want %q in it", i, line, want[i])
		}
	}
}

func TestCheckerOn503s(t *testing.T) {
	other := &source{name: "replica-2", limit: 100}
	one, warm := wrote(0, 10, 1, confirmed), saw(210, 220, 1)
	for _, c := range []struct {
		name     string
		writes   []write
		earlier  read
		call     span
		needless bool
	}{
		{"in the window", nil, warm, span{400, 401}, true},
		{"begun before it", nil, warm, span{309, 401}, false},
		{"ended after it", nil, warm, span{400, 601}, false},
		{"last answered before the warm-up", nil, saw(199, 220, 1), span{400, 401}, false},
		{"first answered after it", nil, saw(290, 301, 1), span{400, 401}, false},
		{"answered only by another replica", nil, read{warm.span, "r", 1, other}, span{400, 401}, false},
		{"revoked, and so unknown", []write{wrote(20, 30, refused, confirmed)}, saw(210, 220, refused), span{400, 401}, false},
		{"changed since it was answered", []write{wrote(230, 240, 2, confirmed)}, warm, span{400, 401}, false},
		{"changed as Postgres went", []write{wrote(305, 320, 2, unknown)}, warm, span{400, 401}, false},
		{"changed by a write that was not yet due", []write{wrote(150, 160, 2, unconfirmed)}, warm, span{400, 401}, false},
		{"a write was tried in the outage", []write{wrote(320, 330, 2, unknown)}, warm, span{400, 401}, true},
	} {
		found := newChecker(history{
			writes: append(c.writes, one), reads: []read{c.earlier}, hits: 1,
			unserved: []read{saw(c.call.start, c.call.end, unavailable)},
			outages:  []outage{{warmUp: span{200, 300}, window: span{310, 600}, survivors: []*source{example, other}}},
		}).violations()
		if got := len(found) == 1 && found[0].breach == needless503; got != c.needless || len(found) > 0 && !got {
			t.Errorf("%s: got %v", c.name, found)
		}
	}
}
