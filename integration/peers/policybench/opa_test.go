//go:build opa

// OPA takes minutes to compile, so it is measured only on request.

package policybench

import (
	"fmt"
	"strings"
	"testing"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"
)

func init() { rivals = append(rivals, engine{"opa", compileOPA}) }

// compileOPA writes one rule per statement, with the equality tests that OPA's
// rule index uses, prepares the query and parses the input beforehand.
func compileOPA(tb testing.TB, rules []rule) func(request) func() bool {
	var source strings.Builder
	source.WriteString("package orders\ndefault allow := false\nallow if { permit; not forbid }\n")
	for _, r := range rules {
		effect := "permit"
		if r.deny {
			effect = "forbid"
		}
		fmt.Fprintf(&source, "%s if { input.action == %q; input.team == %q; startswith(input.resource, %q) }\n",
			effect, r.action, r.team, r.resourcePrefix())
	}
	ctx := tb.Context()
	query, err := rego.New(rego.Query("data.orders.allow"), rego.Module("orders.rego", source.String())).PrepareForEval(ctx)
	if err != nil {
		tb.Fatal(err)
	}
	return func(r request) func() bool {
		input := rego.EvalParsedInput(ast.MustInterfaceToValue(map[string]string{"action": r.action, "resource": r.resource, "team": r.team}))
		return func() bool {
			results, err := query.Eval(ctx, input)
			return err == nil && results.Allowed()
		}
	}
}
