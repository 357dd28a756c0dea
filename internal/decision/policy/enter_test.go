package policy_test

import (
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestADenyOnAWholeServiceBarsIt(t *testing.T) {
	for _, c := range []struct {
		name, served, deny string
		barred             bool
	}{
		{"", "", `"Action": "*"`, true},
		{"", "", `"Action": "orders:*"`, false},
		{"orders", "", `"Action": "Orders:*"`, true},
		{"orders", "orders", `"Action": "orders:Get*"`, false},
		{"orders", "orders", `"NotAction": "orders:*"`, false},
		{"orders", "orders", `"NotAction": "orders:Get"`, true},
		{"orders", "orders billing", `"Action": "orders:*"`, true},
		{"shop", "orders billing", `"Action": "orders:*"`, false},
		{"shop", "orders billing", `"Action": ["orders:*", "billing:*"]`, true},
	} {
		p, err := policy.Parse([]byte(`{"Statement": {"Effect": "Deny", "Resource": "*", ` + c.deny + `}}`))
		must.OK(t, err)
		grants := policy.Grants{Own: []policy.Named{{Name: "p", Policy: p}}}
		if d := grants.Enter(policy.NewService([]string{c.name}, strings.Fields(c.served)), nil); d.Allowed() == c.barred {
			t.Errorf("%+v: %v", c, d)
		}
	}
}
