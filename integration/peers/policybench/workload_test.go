package policybench

import (
	"fmt"
	"testing"
)

// A rule is one statement, in terms that every engine can express: it applies
// to one action on the items of one table, for callers of one team.
type rule struct {
	deny                bool
	action, table, team string
}

// rules are 19 that allow and one that denies. Four share each action, so that
// an index on the action alone does not settle a request.
func rules() []rule {
	var all []rule
	for i := range 19 {
		all = append(all, rule{action: fmt.Sprintf("orders:Action%d", i%5), table: fmt.Sprintf("table%d", i), team: fmt.Sprintf("team%d", i%3)})
	}
	return append(all, rule{deny: true, action: "orders:Action3", table: "table3", team: "team0"})
}

func (r rule) resourcePrefix() string {
	return "arn:aws:orders:us-east-1:123456789012:" + r.table + "/"
}

type request struct{ action, resource, team string }

func (r rule) request() request { return request{r.action, r.resourcePrefix() + "item7", r.team} }

// An engine compiles the rules once. The function that it returns converts a
// request to the engine's own form, so that only the decision is timed.
type engine struct {
	name    string
	compile func(testing.TB, []rule) func(request) (decide func() bool)
}

// rivals gains OPA under its build tag.
var rivals = []engine{{"cedar", compileCedar}}

func engines() []engine { return append([]engine{{"lockstep", compileLockstep}}, rivals...) }

func TestEnginesAgree(t *testing.T) {
	all := rules()
	for _, e := range engines() {
		prepare, allowed := e.compile(t, all), 0
		for _, target := range all[:19] {
			for _, asker := range all[:15] { // every pair of action and team
				r := request{asker.action, target.request().resource, asker.team}
				want := r == target.request() && r != all[19].request()
				if got := prepare(r)(); got != want {
					t.Errorf("%s allows %v: %t, want %t", e.name, r, got, want)
				} else if got {
					allowed++
				}
			}
		}
		if allowed != 18 {
			t.Errorf("%s allowed %d requests, want 18", e.name, allowed)
		}
	}
}

// BenchmarkPolicy decides a request that only the last Allow permits and that
// the Deny has to be checked for.
func BenchmarkPolicy(b *testing.B) {
	all := rules()
	for _, e := range engines() {
		decide := e.compile(b, all)(all[18].request())
		b.Run(e.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if !decide() {
					b.Fatal("denied")
				}
			}
		})
	}
}
