package console

import (
	"net/http"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const shopRules = `
[[gateway]]
name = "billing"

[[gateway]]
name = "orders"
route = [
	{match = "GET /health", public = true},
	{match = "POST /orders", all_permissions = ["orders:read", "orders:write"]},
	{match = "GET /orders/{id}", action = "orders:Get", resource = "arn:aws:orders:::order/{id}"},
]

[[scope]]
name = "customer"
policy = '{"Statement": [{"Effect": "Allow", "Action": "orders:Get", "Resource": "*"}, {"Sid": "Others", "Effect": "Deny", "Action": "*", "NotResource": "*/acme-*"}]}'
`

func aRefusalIsExplained(b *tab) {
	b.site.Shell().Expect(b.t, "apply -", shopRules, 0, "In force")
	token := must.Decode[tokens.Issued](b.t, fleettest.Send(b.t, b.site.Replicas[0].Operator, http.StatusCreated,
		"POST /service-accounts", `{"name": "acme", "scope": "customer"}`)).Token
	for _, replica := range b.site.Replicas {
		for path, token := range map[string]string{"/orders/acme-7": token, "/orders/%3Cb%3Eother": token, "/orders/7": "junk", "/nowhere": token} {
			r := webtest.Request(b.t, http.MethodGet, replica.URL()+"/v1/forward-auth/envoy/orders"+path, "")
			r.Header.Set("Authorization", "Bearer "+token)
			webtest.Send(b.t, r)
		}
	}

	b.click("Gateways")
	b.click("orders")
	b.sees("The rules that admin applied", "not three parts", "order/<b>other", "no route matches")
	must.Contain(b.t, strings.Join(strings.Fields(b.text()), " "), "order/{id} 3 3 3 0", "No route nobody 0 3 0 0")
	b.click("GET /orders/%3Cb%3Eother")
	b.sees("403 AccessDenied", `"Sid": "Others"`, "service-account/acme")

	b.submit("Explain", "Path", "/orders/acme-7", "Principal", "", "Token", token)
	b.sees(`Allowed by statement 1 of identity-based policy "scope/customer"`)
	if strings.Contains(eval[string](b, "location.href + document.documentElement.outerHTML"), token) {
		b.t.Error("the page repeats the token")
	}
	b.submit("Explain", "Path", "/health")
	b.sees("The route is public")
}
