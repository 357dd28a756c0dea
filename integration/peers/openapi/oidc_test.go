package openapi

import "github.com/lockstep-cache/lockstep/internal/cli/client"

func (w *walk) oidcRoutes(issuer string) {
	anonymous := client.Client{Endpoint: w.operator.Endpoint}
	form := "token=" + w.call("POST /service-accounts", `{"name": "holder", "scope": "readonly"}`, 201).Token
	w.call("POST /oauth/introspect", form, 200)
	w.callAs(anonymous, "POST /oauth/introspect", form, 401)
	w.callAs(anonymous, "POST /oauth/revoke", form, 200)
	w.callAs(anonymous, "POST /oidc/backchannel-logout", "logout_token=x", 400)
	revocation := w.call("POST /management/oidc/revocations", `{"issuer": "`+issuer+`", "subject": "alice", "reason": "left"}`, 200)
	w.call("GET /management/oidc/revocations", "", 200, "?value=alice")
	w.call("DELETE /management/oidc/revocations/{id}", "", 200, string(revocation.ID))
}
