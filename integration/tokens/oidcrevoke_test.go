package tokens_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	ststypes "github.com/aws/aws-sdk-go-v2/service/sts/types"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const (
	revocations = "/management/oidc/revocations"
	webRole     = "arn:aws:iam::" + fleettest.AccountID + ":role/web"
	// With it, a token issued the moment after a revocation passes.
	noSkew = "clock_skew_seconds = 0\n"
)

type claims = jwttest.Claims

// An issuer is a provider with one key.
type issuer struct {
	*jwttest.Provider
	key jwttest.Key
}

func startIssuer(t *testing.T) issuer {
	key := newKey(t, "k")
	return issuer{jwttest.Start(t, key), key}
}

// token is issued now, to the microsecond. An empty sid is left out.
func (i issuer) token(sub, sid string) string {
	c := claims{"sub": sub, "iat": float64(time.Now().UnixMicro()) / 1e6}
	if sid != "" {
		c["sid"] = sid
	}
	return i.Token(i.key, c)
}

// logoutOf is a logout token that is issued now, to the microsecond.
func (i issuer) logoutOf(c claims) string {
	c["iat"] = float64(time.Now().UnixMicro()) / 1e6
	return i.Logout(i.key, c)
}

func (f fleet) revokeOIDC(i issuer, field, value string) string {
	f.t.Helper()
	return f.send(f.operator, 200, "POST", revocations, fmt.Sprintf(`{"issuer": %q, %q: %q}`, i.Issuer, field, value))
}

func (f fleet) logout(status int, token string) string {
	f.t.Helper()
	return f.send(f.bearer(""), status, "POST", "/oidc/backchannel-logout", "logout_token="+token)
}

// createWebRole makes a role that reads rules, for the issuer's tokens and its own sessions.
func (f fleet) createWebRole(i issuer) {
	admin := iam.NewFromConfig(f.Replicas[0].AWS(f.Admin()))
	_, err := admin.CreateRole(f.t.Context(), &iam.CreateRoleInput{RoleName: new("web"), AssumeRolePolicyDocument: new(fmt.Sprintf(`{
		"Version": "2012-10-17", "Statement": [
		{"Effect": "Allow", "Action": "sts:AssumeRoleWithWebIdentity", "Principal": {"Federated": "arn:aws:iam::%s:oidc-provider/%s"}},
		{"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": %[1]q}}]}`, fleettest.AccountID, strings.TrimPrefix(i.Issuer, "http://")))})
	must.OK(f.t, err)
	_, err = admin.PutRolePolicy(f.t.Context(), &iam.PutRolePolicyInput{RoleName: new("web"), PolicyName: new("own"), PolicyDocument: new(
		`{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": ["rules:Get", "sts:AssumeRole"], "Resource": "*"}}`)})
	must.OK(f.t, err)
}

func credentials(c *ststypes.Credentials) aws.Credentials {
	return aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken}
}

func (f fleet) exchange(token string) (aws.Credentials, error) {
	out, err := sts.NewFromConfig(f.Replicas[1].AWS(aws.Credentials{})).AssumeRoleWithWebIdentity(f.t.Context(),
		&sts.AssumeRoleWithWebIdentityInput{RoleArn: new(webRole), RoleSessionName: new("direct"), WebIdentityToken: &token})
	if err != nil {
		return aws.Credentials{}, err
	}
	return credentials(out.Credentials), nil
}

func refusedAs(t *testing.T, code string, err error) {
	t.Helper()
	var refusal interface{ ErrorCode() string }
	if !errors.As(err, &refusal) || refusal.ErrorCode() != code {
		t.Fatalf("got %v, want %s", err, code)
	}
}

// A holder has a token, the session that it obtained, and one chained from that.
type holder struct {
	token    string
	sessions [2]aws.Credentials
}

func (f fleet) hold(token string) holder {
	f.t.Helper()
	direct, err := f.exchange(token)
	must.OK(f.t, err)
	chained, err := sts.NewFromConfig(f.Replicas[0].AWS(direct)).AssumeRole(f.t.Context(), &sts.AssumeRoleInput{RoleArn: new(webRole), RoleSessionName: new("chained")})
	must.OK(f.t, err)
	return holder{token, [2]aws.Credentials{direct, credentials(chained.Credentials)}}
}

func (f fleet) holds(status int, h holder) {
	f.t.Helper()
	f.reads(status, h.token)
	for _, session := range h.sessions {
		f.Expect(f.t, status, session, "rules:Get", anyRule)
	}
}

func TestOIDCRevocation(t *testing.T) {
	t.Parallel()
	p, skewed := startIssuer(t), startIssuer(t)
	whole := start(t, 2, trusting(p.Provider)+noSkew+trusting(skewed.Provider))
	whole.settles(200, p.token("bystander", ""))
	whole.settles(200, skewed.token("bystander", ""))
	whole.createWebRole(p)
	bystander := whole.hold(p.token("bystander", "elsewhere"))
	run := func(name string, test func(f fleet)) {
		t.Run(name, func(t *testing.T) {
			f := fleet{whole.Fleet, t, whole.operator}
			test(f)
			f.holds(200, bystander)
		})
	}

	// Each subject has a session named like it, another, and a token that names none.
	for name, c := range map[string]struct {
		revoke func(f fleet, who, token string)
		want   [3]int
	}{
		"by subject": {func(f fleet, who, _ string) { must.Contain(f.t, f.revokeOIDC(p, "subject", who), `"ended_sessions":6`) }, [3]int{401, 401, 401}},
		"by session": {func(f fleet, who, _ string) { f.revokeOIDC(p, "session_id", who) }, [3]int{401, 200, 200}},
		"by holder":  {func(f fleet, _, token string) { f.send(f.bearer(""), 200, "POST", "/oauth/revoke", "token="+token) }, [3]int{401, 200, 200}},
		"logout sub": {func(f fleet, who, _ string) { f.logout(200, p.logoutOf(claims{"sub": who})) }, [3]int{401, 401, 401}},
		"logout sid": {func(f fleet, who, _ string) { f.logout(200, p.logoutOf(claims{"sub": nil, "sid": who})) }, [3]int{401, 200, 200}},
		"logout all": {func(f fleet, who, _ string) { f.logout(200, p.logoutOf(claims{"sub": who, "sid": who})) }, [3]int{401, 200, 401}},
	} {
		run(name, func(f fleet) {
			who := name + " é"
			holders := []holder{f.hold(p.token(who, who)), f.hold(p.token(who, who+"2")), f.hold(p.token(who, ""))}
			for _, h := range holders {
				f.holds(200, h)
			}
			c.revoke(f, who, holders[0].token)
			for i, h := range holders {
				f.holds(c.want[i], h)
			}
			_, err := f.exchange(holders[0].token)
			refusedAs(f.t, "InvalidIdentityToken", err)
			f.reads(200, skewed.token(who, who))
			f.reads(200, p.token(who, who))
		})
	}

	run("doubt goes against the token", func(f fleet) {
		ahead, undated := skewed.Token(skewed.key, claims{"iat": time.Now().Unix() + 59}), skewed.Token(skewed.key, claims{"iat": nil})
		f.reads(200, ahead, undated)
		f.revokeOIDC(skewed, "subject", "alice")
		f.reads(401, ahead, undated)
	})

	run("a client's tokens that have a subject", func(f fleet) {
		robot, other := f.hold(p.Token(p.key, claims{"sub": "robot", "client_id": "robot"})), f.hold(p.Token(p.key, claims{"sub": "robot", "client_id": "web"}))
		must.Contain(f.t, f.revokeOIDC(p, "client_id", "robot"), `"ended_sessions":2`)
		f.holds(401, robot)
		f.holds(200, other)
	})

	run("a logout as providers send it cuts at its own time", func(f fleet) {
		ago := func(seconds int64) int64 { return time.Now().Unix() - seconds }
		before, after := skewed.Token(skewed.key, claims{"sub": "erin", "iat": ago(9)}), skewed.Token(skewed.key, claims{"sub": "erin", "iat": ago(0)})
		f.logout(400, skewed.Logout(skewed.key, claims{"sub": "erin", "exp": nil, "iat": ago(3600)}))
		f.logout(200, skewed.Logout(skewed.key, claims{"sub": "erin", "exp": nil, "aud": "web", "iat": ago(5)}))
		f.reads(401, before)
		f.reads(200, after)

		early, late := f.hold(p.Token(p.key, claims{"sub": "erin", "iat": ago(9)})), f.hold(p.token("erin", ""))
		f.logout(200, p.Logout(p.key, claims{"sub": "erin", "iat": ago(5)}))
		f.holds(401, early)
		f.holds(200, late)
	})

	run("an operator lifts a revocation", func(f fleet) {
		undated := p.Token(p.key, claims{"sub": "frank", "iat": nil})
		f.logout(200, p.Logout(p.key, claims{"sub": "frank"}))
		f.reads(401, undated)
		id := must.Decode[ops.List[catalog.OIDCRevocation]](f.t, f.send(f.operator, 200, "GET", revocations+"?value=frank", "")).Data[0].ID
		f.send(f.bearer(bystander.token), 403, "DELETE", fmt.Sprint(revocations, "/", id), "")
		f.Shell().Expect(f.t, fmt.Sprint("oidc lift ", id), "", 0, "Lifted")
		f.reads(200, undated)
		f.send(f.operator, 404, "DELETE", fmt.Sprint(revocations, "/", id), "")
	})

	run("a token that may pass later", func(f fleet) {
		next, last := newKey(f.t, "next"), newKey(f.t, "last")
		p.Publish(p.key, next)
		token := p.Token(next, claims{"sub": "grace"})
		f.send(f.bearer(""), 200, "POST", "/oauth/revoke", "token="+token)
		f.settles(200, p.Token(next, claims{"sub": "heidi"}))
		f.reads(401, token)

		p.Publish(p.key, next, last)
		f.logout(200, p.Logout(last, claims{"sub": "heidi"}))
		f.send(f.bearer(""), 503, "POST", "/oauth/revoke", "token="+p.Token(newKey(f.t, "unlisted"), nil))
		f.send(f.bearer(""), 503, "POST", "/oauth/revoke", "token="+p.Token(p.key, claims{"nbf": time.Now().Unix() + 600}))
	})

	run("a replayed logout leaves a later login alone", func(f fleet) {
		logout := p.logoutOf(claims{"sub": "carol", "jti": "once"})
		f.reads(401, logout)
		f.logout(200, logout)
		again := f.hold(p.token("carol", ""))
		f.logout(200, logout)
		f.holds(200, again)
		must.Equal(f.t, "audit rows", pgtest.Value[int](f.t, f.Pool, `SELECT count(*) FROM lockstep_iam.audit WHERE target = $1`, p.Issuer+"#carol"), 1)
		f.logout(200, p.logoutOf(claims{"sub": "carol"}))
		f.holds(401, again)
	})

	run("an exchange that was under way", func(f fleet) {
		lock := pgtest.Begin(f.t, f.Pool, `SELECT pg_advisory_xact_lock(lockstep_iam.gate(id)) FROM lockstep_iam.accounts`)
		token, done := p.token("dave", ""), make(chan error, 1)
		go func() {
			_, err := f.exchange(token)
			done <- err
		}()
		pgtest.Until(f.t, f.Pool, `EXISTS (SELECT FROM pg_stat_activity WHERE $1 = ANY (pg_blocking_pids(pid)))`, int(lock.Conn().PgConn().PID()))
		f.revokeOIDC(p, "subject", "dave")
		must.OK(f.t, lock.Rollback(f.t.Context()))
		refusedAs(f.t, "InvalidIdentityToken", <-done)
	})

	run("bad requests", func(f fleet) {
		for body, want := range map[string]string{
			`{"issuer": "%s"}`: "exactly one",
			`{"issuer": "%s", "subject": "a", "session_id": "b"}`: "exactly one",
			`{"issuer": "%s/", "subject": "a"}`:                   "configured issuer",
			`{"issuer": "%s", "subject": "a\u0000"}`:              "NUL",
		} {
			fleettest.Send(f.t, f.operator, 400, "POST "+revocations, fmt.Sprintf(body, p.Issuer), want)
		}
		f.reads(401, p.token("a\x00", ""))
		f.send(f.bearer(bystander.token), 403, "POST", revocations, fmt.Sprintf(`{"issuer": %q, "subject": "bystander"}`, p.Issuer))
		f.send(f.bearer(bystander.token), 403, "GET", revocations, "")
		for _, token := range []string{"", "a&logout_token=b", "%", bystander.token, p.Logout(newKey(f.t, "k"), claims{"sub": "bystander"}), strings.Repeat("a", 1<<15)} {
			must.Contain(f.t, f.logout(400, token), `"error":"invalid_request"`)
		}
	})

	run("tokens without a subject, from the command line", func(f fleet) {
		of := func(claim, client string) string { return p.Token(p.key, claims{"sub": nil, claim: client}) }
		_, reply := f.ask(f.Replicas[0], question(of("client_id", "cron"), "rules:Get", anyRule))
		must.Equal(f.t, "the principal", reply.Principal.ID, "client:"+p.Issuer+"#cron")
		f.reads(401, of("scope", "nobody"))

		cron, namesake := of("azp", "cron"), p.token("cron", "")
		f.Shell().Expect(f.t, "oidc revoke --client-id cron --reason leaked --issuer "+p.Issuer, "", 0, "In force on every replica")
		f.reads(401, cron)
		f.reads(200, namesake, of("azp", "backup"))
		must.Contain(f.t, f.Shell().Expect(f.t, "oidc revocations --value cron", "", 0, "client"), "by admin: leaked")
		page := must.Decode[ops.List[catalog.OIDCRevocation]](f.t, f.send(f.operator, 200, "GET", revocations+"?limit=1", ""))
		if len(page.Data) != 1 || page.Data[0].Value != "cron" {
			f.t.Errorf("the newest is %+v", page.Data)
		}
	})
}

// A replica that sent a statement would wait for it, and answer 503.
func TestAReplayCostsNoStatement(t *testing.T) {
	t.Parallel()
	p := startIssuer(t)
	f := start(t, 1, "auth.cache.fanout.lease_seconds = 30\n"+trusting(p.Provider))
	web, service, logout := p.token("alice", ""), f.create(`{"name": "s", "scope": "sensor"}`).Token, p.Logout(p.key, claims{"sub": "bob"})
	f.settles(200, web)
	send := func() {
		f.logout(200, logout)
		for _, token := range []string{web, service} {
			f.send(f.bearer(""), 200, "POST", "/oauth/revoke", "token="+token)
		}
	}
	send()
	f.reads(401, web, service)
	f.Replicas[0].Link.BlackHole()
	defer f.Replicas[0].Link.Heal()
	send()
}
