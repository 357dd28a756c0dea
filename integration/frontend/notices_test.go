package frontend

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/aws-sdk-go-v2/service/sts/types"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

const notStored = "in force through the witnesses, but not yet stored"

// holders is a fleet with witnesses, and credentials of every kind by a name of the test's.
type holders struct {
	*fleettest.Fleet
	t        *testing.T
	provider *jwttest.Provider
	key      jwttest.Key
	asks     map[string]api.AuthorizeRequest
}

func startHolders(t *testing.T) *holders {
	h := &holders{t: t, key: jwttest.NewKey(t, "k", "ES256"), asks: map[string]api.AuthorizeRequest{}}
	h.provider = jwttest.Start(t, h.key)
	h.Fleet = fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: fmt.Sprintf(
		"[auth.cache.fanout]\nlease_seconds = 3\n[[auth.oidc]]\nissuer = %q\naudience = [%q]\n", h.provider.Issuer, jwttest.Audience)})
	issuer := strings.TrimPrefix(strings.TrimPrefix(h.provider.Issuer, "https://"), "http://")
	h.SQL(t, `WITH r AS (INSERT INTO lockstep_iam.identities (id, account_id, kind, name, trust_policy) VALUES ('r', $1, 'role', 'clerk', $2))
		INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) VALUES ('r', 'p', $3)`, h.AccountID, fmt.Sprintf(
		`{"Statement": [{"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": "123456789012"}},
			{"Effect": "Allow", "Action": "sts:AssumeRoleWithWebIdentity", "Principal": {"Federated": "arn:aws:iam::123456789012:oidc-provider/%s"}}]}`, issuer), allowAll)
	h.Confirm(t)
	return h
}

const allowAll, clerk = `{"Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"}}`, "arn:aws:iam::123456789012:role/clerk"

func (h *holders) signer(name string, creds aws.Credentials) aws.Credentials {
	var err error
	h.asks[name], err = client.Signed(h.t.Context(), creds, action, order)
	must.OK(h.t, err)
	return creds
}

func (h *holders) session(name string, c *types.Credentials) aws.Credentials {
	return h.signer(name, aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken})
}

func (h *holders) assume(name string, parent aws.Credentials) aws.Credentials {
	out, err := sts.NewFromConfig(h.Replicas[0].AWS(parent)).AssumeRole(h.t.Context(), &sts.AssumeRoleInput{RoleArn: new(clerk), RoleSessionName: new("work")})
	must.OK(h.t, err)
	return h.session(name, out.Credentials)
}

func (h *holders) token(name string, c client.Client, status int, request, body string) tokens.Issued {
	issued := must.Decode[tokens.Issued](h.t, fleettest.Send(h.t, c, status, request, body))
	h.asks[name] = withToken(issued.Token)
	return issued
}

func (h *holders) subject(name string) {
	token := h.provider.Token(h.key, jwttest.Claims{"sub": name})
	h.asks[name] = withToken(token)
	out, err := sts.NewFromConfig(h.Replicas[0].AWS(aws.Credentials{})).AssumeRoleWithWebIdentity(h.t.Context(),
		&sts.AssumeRoleWithWebIdentityInput{RoleArn: new(clerk), RoleSessionName: new("work"), WebIdentityToken: &token})
	must.OK(h.t, err)
	h.assume(name+"'s chained session", h.session(name+"'s session", out.Credentials))
}

// want checks on every replica that the credentials whose names begin with "bad" are refused, or that none is.
func (h *holders) want(revoked bool) {
	h.t.Helper()
	for _, r := range h.Replicas {
		for name, ask := range h.asks {
			status, reply, err := r.Operator.Authorize(h.t.Context(), ask)
			must.OK(h.t, err)
			if (status == http.StatusUnauthorized) != (revoked && strings.HasPrefix(name, "bad")) || status >= 500 {
				h.t.Errorf("%s on %s: %d %s", name, r.ID(), status, reply.Reason)
			}
		}
	}
}

func TestRevokingInAnOutage(t *testing.T) {
	program.Long(t)
	t.Parallel()
	h := startHolders(t)
	operator := h.Replicas[0].Operator
	key := h.signer("bad key", addUser(t, h.Fleet, "mallory", allowAll).creds)
	h.assume("bad key's chained session", h.assume("bad key's session", key))
	good := h.signer("good key", addUser(t, h.Fleet, "alice", allowAll).creds)
	session := h.assume("bad session", h.assume("good session", good))
	h.assume("bad session's child", session)
	h.token("good token", operator, http.StatusCreated, "POST /service-accounts", `{"name": "good", "scope": "readonly"}`)
	robot := h.token("bad account", operator, http.StatusCreated, "POST /service-accounts", `{"name": "robot", "scope": "admin"}`)
	h.session("bad account's session", must.Decode[struct{ Credentials *types.Credentials }](t, fleettest.Send(t,
		client.Client{Endpoint: operator.Endpoint, Token: robot.Token}, http.StatusOK, "POST /management/accounts/"+h.AccountID+"/iam/AssumeRole",
		`{"RoleArn": "`+clerk+`", "RoleSessionName": "work"}`)).Credentials)
	token := h.token("bad token", operator, http.StatusCreated, "POST /service-accounts", `{"name": "timer", "scope": "sensor"}`)
	refresh := func(name string, old tokens.Issued) tokens.Issued {
		return h.token(name, client.Client{Endpoint: operator.Endpoint, Token: old.Token}, http.StatusOK, "POST /auth/refresh", "")
	}
	sibling := h.token("good sibling", operator, http.StatusCreated, "POST /service-accounts/timer/tokens", "")
	refresh("good sibling's refresh", sibling)
	refresh("bad token's second refresh", refresh("bad token's refresh", token))
	delete(h.asks, "bad token") // The thief has kept refreshing one that has expired, and that the last replica never loads.
	h.SQL(t, `UPDATE lockstep_iam.service_tokens SET expires_at = now() - interval '1 second' WHERE id = $1`, token.TokenID)
	byKey := h.token("bad token, by key revoke", operator, http.StatusCreated, "POST /service-accounts", `{"name": "clock", "scope": "sensor"}`)
	h.token("bad token's refresh, by key revoke", client.Client{Endpoint: operator.Endpoint, Token: byKey.Token}, http.StatusOK, "POST /auth/refresh", "")
	fleettest.Send(t, operator, http.StatusOK, "PUT /management/token-scopes/portal", `{"issues": ["sensor"]}`)
	portal := h.token("good portal", operator, http.StatusCreated, "POST /service-accounts", `{"name": "portal", "scope": "portal"}`)
	h.subject("bad-subject")
	h.subject("good-subject")
	h.Confirm(t)
	taker := h.Add(t)
	must.Eventually(t, "it has a grace", func() bool { return taker.Runner().Node.Status().Quorum.GraceLeft > 0 })
	h.want(false)

	h.Outage(t)
	sh := h.Shell()
	sh["LOCKSTEP_ENDPOINT"] = taker.URL()
	const pasted = "ASecretThatWasPastedInThePlaceOfAnId0123"
	var calls sync.WaitGroup
	for line, want := range map[string]string{
		"key revoke --descendants " + key.AccessKeyID:                          "revoke it by its id",
		"key revoke --json " + session.AccessKeyID:                             `"stored": false`,
		"key revoke " + byKey.TokenID:                                          notStored,
		"key revoke " + pasted:                                                 "check its spelling",
		"service-account revoke ROBOT --reason leaked":                         notStored,
		"service-account revoke-token " + token.TokenID:                        notStored,
		"oidc revoke --issuer " + h.provider.Issuer + " --subject bad-subject": notStored,
	} {
		calls.Go(func() {
			t.Run(line[:12], func(t *testing.T) {
				out := sh.Expect(t, line, "", 0, want)
				must.Equal(t, "it doubts "+out, strings.Contains(out, "spelling") || strings.Contains(out, "not reached"), want == "check its spelling")
			})
		})
	}
	calls.Wait()
	fleettest.Send(t, client.Client{Endpoint: taker.URL(), Token: portal.Token}, http.StatusServiceUnavailable, "DELETE /service-accounts/good", "")
	h.want(true)
	sh.Expect(t, "status", "", 1, "not yet stored and confirmed (7)")
	sh.Expect(t, "service-account revoke-token timer", "", 1, "not the jti of a token")
	sh.Expect(t, "service-account revoke "+sibling.TokenID, "", 1, "not a service account")
	sh.Expect(t, "service-account revoke good --reason "+strings.Repeat("<", 1000), "", 1, "give a shorter reason")
	sh.Expect(t, "iam delete-access-key --account-id "+h.AccountID+" --user-name alice --access-key-id "+good.AccessKeyID, "", 1, "can still use `lockstep key revoke`")
	nul, _ := json.Marshal(map[string]string{"reason": "\x00"})
	fleettest.Send(t, taker.Operator, http.StatusBadRequest, "DELETE /service-accounts/good", string(nul))
	fleettest.Send(t, client.Client{Endpoint: taker.URL(), Token: strings.TrimPrefix(h.asks["good token"].Headers["Authorization"][0], "Bearer ")},
		http.StatusForbidden, "DELETE /service-accounts/timer", "")

	taker.Shutdown()
	h.Replicas = h.Replicas[:3]
	for _, r := range h.Replicas {
		r.Link.Heal()
	}
	for _, r := range h.Replicas {
		must.Eventually(t, "the notices are lifted", func() bool { return r.Runner().Node.Status().Notices == 0 })
	}
	h.Add(t)
	h.want(true)
	must.Equal(t, "the audit trail", pgtest.Value[string](t, h.Pool, `
		SELECT string_agg(concat_ws(' ', action, actor, detail->>'reason', left(detail->>'outcome', 16)), ', ' ORDER BY action, detail->>'outcome')
		FROM lockstep_iam.audit WHERE detail ? 'announced_at'`),
		"RevokeAccessKey admin it was not found, RevokeAccessKey admin, RevokeAccessKey admin, RevokeAccessKey admin, RevokeOIDCTokens admin, RevokeServiceAccount admin leaked, RevokeToken admin")
	must.Contain(t, h.Logs(), "action=RevokeAccessKey account_id="+h.AccountID+" target="+key.AccessKeyID)
	must.Equal(t, "the pasted secret is on record", strings.Contains(h.Logs()+h.Shell().Expect(t, "audit", "", 0, ""), pasted), false)
	h.Shell().Expect(t, "iam update-access-key --user-name mallory --status Active --access-key-id "+key.AccessKeyID, "", 0, "")
	h.Expect(t, http.StatusOK, key, action, order)
}

// Most witnesses vouch for each other, so the replica that has Postgres cannot confirm.
func TestRevokingWhileMostWitnessesAreCutOff(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: "[auth.cache.fanout]\nlease_seconds = 2"})
	alice := addUser(t, f, "alice", allowOrders).creds
	f.Expect(t, http.StatusOK, alice, action, order)
	for _, r := range f.Replicas[1:] {
		r.Link.Cut()
	}
	f.Shell().Expect(t, "key revoke "+alice.AccessKeyID, "", 0, "is stored, and in force through the witnesses")
	f.Expect(t, http.StatusUnauthorized, alice, action, order)
	f.Expect(t, http.StatusOK, f.Admin(), action, order)
}
