package server

import (
	"net/http"

	"github.com/go-jose/go-jose/v4"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
	"github.com/lockstep-cache/lockstep/internal/transport/awsapi"
	"github.com/lockstep-cache/lockstep/internal/transport/console"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
	"github.com/lockstep-cache/lockstep/internal/transport/gateway"
)

// routes is every route of the main listener. docs/openapi.yaml describes each.
func (s *Server) routes(e *edge.Edge, op operations, pages http.Handler) []api.Route {
	const (
		ok, created, none = http.StatusOK, http.StatusCreated, http.StatusNoContent
		connection        = "/management/connections/{kind}/{name}"
	)
	query := awsapi.Handler{Edge: e, IAM: op.iam}
	return []api.Route{
		api.Raw("GET /healthz", healthz),
		api.Raw("GET /readyz", s.readyz),
		api.Raw("POST "+fanout.VouchPath, s.run.Node.Handler().ServeHTTP),
		api.Raw("GET /metrics", metrics(e, s.telemetry.Prometheus)),

		api.Raw("POST /v1/authorize", api.Authorize(e)),
		{Pattern: gateway.ForwardAuthPrefix + "{proxy}/{gateway}", Subtree: gateway.ForwardAuthPrefix, Handler: s.gateways},
		// As a subtree, so that the redirects of unclean paths carry the console's headers.
		{Pattern: console.Root, Subtree: console.Root + "/", Handler: pages},

		api.Raw("POST /{$}", query.ServeHTTP),
		api.Raw("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery == "" { // a browser, and not a presigned call
				http.Redirect(w, r, console.Root, http.StatusFound)
				return
			}
			query.ServeHTTP(w, r)
		}),
		api.JSON(e, "POST /management/accounts/{id}/iam/{action}", ok, op.iam.Manage),
		api.JSON(e, "GET /management/policies/review", ok, op.iam.ReviewStored),

		api.JSON(e, "GET /management/rules", ok, op.gateways.Rules),
		api.JSON(e, "PUT /management/rules", ok, op.gateways.Apply),
		api.JSON(e, "POST /management/explain", ok, op.gateways.Explain),

		api.JSON(e, "GET /management/cluster", ok, op.admin.Cluster),
		api.JSON(e, "POST /management/cluster/declare-dead", ok, op.admin.DeclareDead),
		api.JSON(e, "GET /management/auth-cache-metrics", ok, op.admin.CacheMetrics),
		api.JSON(e, "POST /management/cache/confirm", ok, op.admin.Confirm),
		api.JSON(e, "POST /management/cache/invalidate", ok, op.admin.Invalidate),
		api.JSON(e, "GET /management/lost-changes", ok, op.admin.Lost),
		api.JSON(e, "POST /management/lost-changes/accept", ok, op.admin.AcceptLost),
		api.JSON(e, "GET /management/audit", ok, op.admin.Audit),
		api.JSON(e, "GET /management/access-keys/{id}", ok, op.admin.ShowKey),
		api.JSON(e, "POST /management/access-keys/{id}/revoke", ok, op.admin.RevokeKey),
		api.JSON(e, "POST /management/accounts", created, op.admin.CreateAccount),
		api.JSON(e, "GET /management/accounts", ok, op.admin.Accounts),
		api.JSON(e, "DELETE /management/accounts/{id}", none, op.admin.DeleteAccount),
		api.JSON(e, "PUT /management/accounts/{id}/default", none, op.admin.SetDefaultAccount),
		api.JSON(e, "POST /management/accounts/{id}/admin-key", created, op.admin.IssueAdminKey),
		api.JSON(e, "POST /management/accounts/{id}/access-keys", created, op.admin.ImportAccessKey),
		api.JSON(e, "POST /management/operators", created, op.admin.CreateOperator),
		api.JSON(e, "GET /management/operators", ok, op.admin.Operators),
		api.JSON(e, "DELETE /management/operators/{name}", none, op.admin.DeleteOperator),
		api.JSON(e, "PUT /management/operators/{name}/password", none, op.admin.ChangePassword),

		api.JSON(e, "POST /service-accounts", created, op.tokens.Create),
		api.JSON(e, "GET /service-accounts", ok, op.tokens.List),
		api.JSON(e, "GET /service-accounts/{identity_id}", ok, op.tokens.Get),
		api.JSON(e, "DELETE /service-accounts/{identity_id}", ok, op.tokens.Revoke),
		api.JSON(e, "POST /service-accounts/{identity_id}/tokens", created, op.tokens.Issue),
		api.JSON(e, "POST /service-accounts/{identity_id}/rotate", created, op.tokens.Rotate),
		api.JSON(e, "DELETE /tokens/{jti}", ok, op.tokens.RevokeToken),
		api.JSON(e, "POST /management/oidc/revocations", ok, op.tokens.RevokeOIDC),
		api.JSON(e, "GET /management/oidc/revocations", ok, op.tokens.OIDCRevocations),
		api.JSON(e, "DELETE /management/oidc/revocations/{id}", ok, op.tokens.LiftOIDC),
		api.Raw("POST /oidc/backchannel-logout", api.TokenForm(e, "logout_token", op.tokens.Logout)),
		api.Raw("POST /oauth/revoke", api.TokenForm(e, "token", op.tokens.Surrender)),
		api.Raw("POST /oauth/introspect", api.Introspect(e, op.tokens)),
		api.JSON(e, "POST /auth/refresh", ok, op.tokens.Refresh),
		api.JSON(e, "POST /executions/{execution_id}/tokens", created, op.tokens.IssueExecutionToken),
		api.JSON(e, "DELETE /executions/{execution_id}", ok, op.tokens.EndExecution),
		api.JSON(e, "GET /management/token-scopes", ok, op.tokens.Scopes),
		api.JSON(e, "PUT /management/token-scopes/{name}", ok, op.tokens.PutScope),
		api.JSON(e, "DELETE /management/token-scopes/{name}", none, op.tokens.DeleteScope),
		api.JSON(e, "GET /management/signing-keys", ok, op.tokens.SigningKeys),
		api.JSON(e, "POST /management/signing-keys/rotate", ok, op.tokens.RotateSigningKey),
		api.Raw("GET /.well-known/jwks.json", api.Reply(e, ok, func(_ http.ResponseWriter, r *http.Request) (jose.JSONWebKeySet, error) {
			return s.run.Bearer.PublishedKeys(r.Context())
		})),

		api.JSON(e, "GET /management/connections", ok, op.connections.List),
		api.JSON(e, "PUT "+connection, ok, op.connections.Save),
		api.JSON(e, "GET "+connection, ok, op.connections.Get),
		api.JSON(e, "DELETE "+connection, none, op.connections.Delete),
		api.JSON(e, "GET "+connection+"/events", ok, op.connections.Events),
		api.JSON(e, "POST "+connection+"/refresh", ok, op.connections.Refresh),
		api.JSON(e, "GET /v1/connections/{kind}/{name}/token", ok, op.connections.Token),
		api.JSON(e, "POST /v1/connections/{kind}/{name}/refused", ok, op.connections.Report),
		api.Raw("POST "+connection+"/connect", api.Connect(e, op.connections)),
		api.Raw("GET "+connections.CallbackPath, api.Callback(e, op.connections)),
	}
}
