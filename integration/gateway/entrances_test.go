package gateway_test

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

// entrances guard one service in all four ways. Its route /me needs no Allow, and the
// others need orders:Get on their resource.
type entrances struct {
	*gatewaytest.Fleet
	entranceSettings
	embedded string
	issuer   issuer
}

type entranceSettings struct {
	// trusted means that the test's own address is a trusted proxy's.
	trusted, unsignedPayload bool
	region                   string
}

var guardedResources = map[string]string{"/order": "arn:aws:orders:::order/7", "/irish": "arn:aws:orders:eu-west-1::order/7"}

const files = "arn:aws:orders:::file/"

func startEntrances(t *testing.T, s entranceSettings) *entrances {
	provider := startIssuer(t, "'orders'")
	shared := provider.toml + "permission_claims = ['roles']\n"
	if s.trusted {
		shared = "trusted_proxies = ['127.0.0.1']\n" + shared
	}
	toml := shared + fmt.Sprintf("[[gateway]]\nname = 'shop'\nupstream = %q\nregion = %q\nallow_unsigned_payload = %t\n",
		webtest.Serve(t, echo), s.region, s.unsignedPayload) + "[[gateway.route]]\nmatch = '/me'\nauthenticated = true\n" +
		"[[gateway.route]]\nmatch = '/hook'\nany_permission = ['blocked']\n" +
		"[[gateway.route]]\nmatch = '/files/{path...}'\naction = 'orders:Get'\nresource = '" + files + "{path}'\n"
	for path, resource := range guardedResources {
		toml += fmt.Sprintf("[[gateway.route]]\nmatch = %q\naction = 'orders:Get'\nresource = %q\n", path, resource)
	}
	e := &entrances{Fleet: gatewaytest.Start(t, toml), entranceSettings: s, issuer: provider}
	frontend, err := joinFleet(t, e.Fleet.Fleet, shared, lockstep.Config{Region: s.region, AllowUnsignedPayload: s.unsignedPayload})
	must.OK(t, err)
	mux := http.NewServeMux()
	mux.Handle("/", frontend.Authenticate(http.HandlerFunc(echo)))
	for path, resource := range guardedResources {
		mux.Handle(path, frontend.Require("orders:Get", resource)(http.HandlerFunc(echo)))
	}
	mux.Handle("/files/{path...}", frontend.Require("orders:Get", files+"{path...}")(http.HandlerFunc(echo)))
	mux.Handle("/hook", frontend.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, _ := lockstep.CallerFrom(r.Context())
		fmt.Fprintf(w, "%q", caller.Permissions)
	})))
	e.embedded = webtest.Serve(t, mux.ServeHTTP)
	for _, url := range []string{e.embedded, e.URLs["shop"][0]} {
		settled(t, "GET", url+"/me", bearer(provider.token("orders")))
	}
	return e
}

func joinFleet(t *testing.T, f *fleettest.Fleet, toml string, cfg lockstep.Config) (*lockstep.Frontend, error) {
	cfg.File = must.Write(t, filepath.Join(t.TempDir(), "toml"), "auth.cache.load_timeout_seconds = 6\n"+toml)
	cfg.DatabaseURL, cfg.MasterKey, cfg.Logger = f.DatabaseURL, f.MasterKey, cmp.Or(cfg.Logger, logtest.New(t, "the service").Logger())
	cfg.Name = "service-" + rand.Text()
	frontend, err := lockstep.Join(t.Context(), cfg)
	if err == nil {
		t.Cleanup(frontend.Close)
	}
	return frontend, err
}

// answers returns what each entrance says to a request, which is written "METHOD /path".
func (e *entrances) answers(t *testing.T, request string, options ...option) map[string]answer {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	main := e.Replicas[0].URL()
	via := func(base string, last option) answer {
		return send(t, method, "http://shop.test"+path, append(options[:len(options):len(options)], last, func(r *http.Request) {
			u, _ := url.Parse(base)
			r.Host, r.URL.Host, r.URL.Path, r.URL.RawPath = "shop.test", u.Host, u.Path+r.URL.Path, u.Path+r.URL.EscapedPath()
		})...)
	}
	asItIs := func(*http.Request) {}
	withoutBody := func(r *http.Request) { r.Body, r.GetBody, r.ContentLength = nil, nil, 0 }
	asQuestion := func(r *http.Request) {
		in := api.AuthorizeRequest{
			Method: r.Method, URL: r.URL.String(), Headers: map[string]api.Strings{}, Action: "orders:Get", Resource: "arn:aws:orders:::me",
			AllowUnsignedPayload: e.unsignedPayload,
		}
		if resource := guardedResources[path]; resource != "" {
			in.Resource = resource
		}
		if name, ok := strings.CutPrefix(r.URL.Path, "/files/"); ok {
			in.Resource = files + strings.TrimSuffix(name, "/") // The service names the resource as it reads it.
		}
		if proto := r.Header.Get("X-Forwarded-Proto"); e.trusted && proto == "wss" {
			in.URL = strings.Replace(in.URL, "http:", "https:", 1)
		}
		for name, values := range r.Header {
			in.Headers[name] = values
		}
		if e.trusted {
			in.SourceIP = r.Header.Get("X-Forwarded-For")
		}
		if e.region != "" && path != "/irish" {
			in.Context = map[string]api.Strings{"aws:RequestedRegion": {e.region}}
		}
		text, _ := json.Marshal(in)
		r.Method, r.Header, r.URL.Path, r.URL.RawQuery = "POST", http.Header{}, "", ""
		body(string(text))(r)
	}
	return map[string]answer{
		"the proxy":      via(e.URLs["shop"][0], asItIs),
		"the middleware": via(e.embedded, asItIs),
		"forward-auth":   via(main+"/v1/forward-auth/envoy/shop", withoutBody),
		"/v1/authorize":  via(main+"/v1/authorize", asQuestion),
	}
}

// expect fails unless every entrance answers with the status, and with a text that holds want.
func (e *entrances) expect(t *testing.T, status int, want, request string, options ...option) {
	t.Helper()
	for name, a := range e.answers(t, request, options...) {
		if a.Status != status || !strings.Contains(a.Text, want) {
			t.Errorf("%s at %s: got %d %s, want %d with %q", request, name, a.Status, a.Text, status, want)
		}
	}
}

const allowsEverything = `{"Effect": "Allow", "Action": "*", "Resource": "*"}`

func policyOf(statements ...string) string {
	return `{"Version": "2012-10-17", "Statement": [` + strings.Join(statements, ", ") + `]}`
}

func onEverything(effect, condition string) string {
	return fmt.Sprintf(`{"Effect": %q, "Action": "*", "Resource": "*", "Condition": {%s}}`, effect, condition)
}

func signedFor(t *testing.T, key aws.Credentials, service, region string) option {
	return func(r *http.Request) {
		must.OK(t, v4.NewSigner().SignHTTP(t.Context(), key, r, webtest.Hash(""), service, region, time.Now()))
	}
}

func presignedFor(t *testing.T, key aws.Credentials, service, payload string) option {
	return func(r *http.Request) {
		r.URL.RawQuery = "X-Amz-Expires=60"
		signedURL, _, err := v4.NewSigner().PresignHTTP(t.Context(), key, r, payload, service, "us-east-1", time.Now())
		must.OK(t, err)
		_, r.URL.RawQuery, _ = strings.Cut(signedURL, "?")
	}
}

func TestEveryEntranceDecidesAlike(t *testing.T) {
	t.Parallel()
	plain := startEntrances(t, entranceSettings{})
	stated := startEntrances(t, entranceSettings{trusted: true, unsignedPayload: true, region: "eu-central-1"})
	from := func(address string) option { return header("X-Forwarded-For", address) }
	admin := signed(t, plain.Admin(), "")

	t.Run("an address in doubt", func(t *testing.T) {
		const private = `"IpAddress": {"aws:SourceIp": ["127.0.0.0/8", "10.0.0.0/8"]}`
		for _, e := range []*entrances{plain, stated} {
			inside := signed(t, e.User(t, "inside", policyOf(onEverything("Allow", private))), "")
			banned := signed(t, e.User(t, "banned", policyOf(allowsEverything, onEverything("Deny", `"IpAddress": {"aws:SourceIp": "203.0.113.9"}`))), "")
			listed := bearer((&shop{Fleet: e.Fleet}).serviceAccount(t, "listed", "admin", `"ip_whitelist": ["127.0.0.1", "10.0.0.7"]`).Token)
			for _, caller := range []option{inside, banned, listed} {
				e.expect(t, 403, "", "GET /order", caller, from("203.0.113.9"))
				if e.trusted {
					e.expect(t, 200, "", "GET /order", caller, from("10.0.0.7"))
					e.expect(t, 403, "in doubt", "GET /order", caller, header("X-Real-Ip", "203.0.113.9"))
					continue
				}
				for _, name := range append(origin.AddressHeaders[:], "X-Forwarded-For", "Via") {
					e.expect(t, 403, "in doubt", "GET /order", caller, header(name, "10.0.0.7"))
					e.expect(t, 403, "in doubt", "GET /order", caller, header(name, "10.0.0.7"), header("Connection", name))
				}
				// A client that connects directly has an address. The other two entrances were not told it.
				for name, a := range e.answers(t, "GET /order", caller) {
					setting := map[string]string{"forward-auth": "trusted_proxies", "/v1/authorize": "source_ip"}[name]
					if (a.Status == 200) != (setting == "") || !strings.Contains(a.Text, setting) {
						t.Errorf("%s: got %d %s", name, a.Status, a.Text)
					}
				}
			}
		}
		plain.expect(t, 200, "", "GET /order", admin, from("203.0.113.9"))
	})

	t.Run("a Deny on everything", func(t *testing.T) {
		e := plain
		key := e.User(t, "frozen", policyOf(allowsEverything, `{"Effect": "Deny", "Action": "orders:Delete", "Resource": "*"}`))
		e.expect(t, 200, "", "GET /me", signed(t, key, ""))
		_, err := e.IAM().AttachUserPolicy(t.Context(), &iam.AttachUserPolicyInput{UserName: new("frozen"), PolicyArn: new("arn:aws:iam::aws:policy/AWSDenyAll")})
		must.OK(t, err)
		e.expect(t, 403, "AWSDenyAll", "GET /me", signed(t, key, ""))

		role, err := e.IAM().CreateRole(t.Context(), &iam.CreateRoleInput{RoleName: new("r"), AssumeRolePolicyDocument: new(
			policyOf(`{"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": "` + fleettest.AccountID + `"}}`))})
		must.OK(t, err)
		give := func(statements ...string) {
			_, err := e.IAM().PutRolePolicy(t.Context(), &iam.PutRolePolicyInput{RoleName: new("r"), PolicyName: new("p"), PolicyDocument: new(policyOf(statements...))})
			must.OK(t, err)
		}
		assumeWith := func(key aws.Credentials, statement string) option {
			out, err := sts.NewFromConfig(e.Replicas[0].AWS(key)).AssumeRole(t.Context(),
				&sts.AssumeRoleInput{RoleArn: role.Role.Arn, RoleSessionName: new("work"), Policy: new(policyOf(statement))})
			must.OK(t, err)
			c := out.Credentials
			return signed(t, aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken}, "")
		}
		assume := func(statement string) option { return assumeWith(e.Admin(), statement) }
		give(allowsEverything)
		session := assume(`{"Effect": "Allow", "Action": "orders:Get", "Resource": "*"}`)
		e.expect(t, 200, "", "GET /me", session)
		leaked := e.User(t, "leaked", policyOf(allowsEverything))
		stolen := assumeWith(leaked, allowsEverything)
		e.expect(t, 200, "", "GET /me", stolen)
		fleettest.Send(t, e.Replicas[0].Operator, 200, "POST /management/access-keys/"+leaked.AccessKeyID+"/revoke", "{}")
		e.expect(t, 401, "", "GET /me", stolen)
		e.expect(t, 403, "session policy", "GET /me", assume(`{"Effect": "Deny", "Action": "s3:GetObject", "Resource": "*"}`))
		e.expect(t, 403, "session policy", "GET /me", assume(`{"Effect": "Allow", "NotAction": "*", "Resource": "*"}`))
		give(allowsEverything, onEverything("Deny", `"DateLessThan": {"aws:TokenIssueTime": "2999-01-01T00:00:00Z"}`))
		e.expect(t, 403, "explicitly denied", "GET /me", session)

		fleettest.Send(t, e.Replicas[0].Operator, 200, "PUT /management/token-scopes/blocked",
			`{"policy": `+policyOf(`{"Effect": "Deny", "Action": "*", "Resource": "*"}`)+`}`)
		e.expect(t, 403, "explicitly denied", "GET /hook", bearer((&shop{Fleet: e.Fleet}).serviceAccount(t, "hook", "blocked", "").Token))
	})

	t.Run("a Deny on the service", func(t *testing.T) {
		denying := func(name, elements string) option {
			return signed(t, plain.User(t, name, policyOf(allowsEverything, `{"Effect": "Deny", `+elements+`}`)), "")
		}
		plain.expect(t, 403, "explicitly denied", "GET /me", denying("barred", `"Action": "orders:*", "Resource": "*"`))
		plain.expect(t, 403, "explicitly denied", "GET /me", denying("by-arn", `"Action": "orders:*", "Resource": "arn:aws:orders:::*"`))
		plain.expect(t, 403, "explicitly denied", "GET /me", denying("elsewhere", `"NotAction": "billing:*", "Resource": "*"`))
		plain.expect(t, 200, "", "GET /me", denying("unrelated", `"Action": "billing:*", "Resource": "*"`))
		plain.expect(t, 200, "", "GET /me", denying("one-order", `"Action": "orders:*", "Resource": "arn:aws:orders:::order/8"`))
		expect(t, 403, "GET", plain.URLs["shop"][0]+"/me", denying("by-name", `"Action": "shop:*", "Resource": "*"`))
	})

	t.Run("a path's spellings", func(t *testing.T) {
		reader := signed(t, plain.User(t, "reader", policyOf(allowsEverything, `{"Effect": "Deny", "Action": "orders:Get", "Resource": "`+files+`secret"}`)), "")
		plain.expect(t, 200, "", "GET /files/folder/", reader)
		for _, path := range []string{"/files/secret", "/files/secret/", "/files/%73ecret"} {
			plain.expect(t, 403, "explicitly denied", "GET "+path, reader)
		}
	})

	t.Run("a secure WebSocket", func(t *testing.T) {
		secure := signed(t, stated.User(t, "secure", policyOf(onEverything("Allow", `"Bool": {"aws:SecureTransport": "true"}`))), "")
		stated.expect(t, 200, "", "GET /order", secure, header("X-Forwarded-Proto", "wss"))
		stated.expect(t, 403, "", "GET /order", secure, header("X-Forwarded-Proto", "ws"))
	})

	t.Run("patterns that take too long", func(t *testing.T) {
		slow := `"arn:aws:orders:::*a?` + strings.Repeat("a", 40) + `b*"`
		costly := signed(t, plain.User(t, "costly", policyOf(allowsEverything,
			`{"Effect": "Deny", "Action": "orders:Get", "Resource": [`+strings.Repeat(slow+",", 119)+slow+`]}`)), "")
		plain.expect(t, 200, "", "GET /files/a", costly)
		plain.expect(t, 403, "too long", "GET /files/"+strings.Repeat("a", 2000), costly)
	})

	t.Run("a provider's tokens", func(t *testing.T) {
		p, operator := plain.issuer, plain.Replicas[0].Operator
		token := func(claims jwttest.Claims) option { return bearer(p.Token(p.key, claims)) }
		for name, a := range plain.answers(t, "GET /hook", token(jwttest.Claims{"roles": jwttest.Claims{"blocked": jwttest.Claims{"1": "org"}}})) {
			if showsThem := name == "the middleware" || name == "/v1/authorize"; a.Status != 200 || showsThem && !strings.Contains(a.Text, `["blocked"]`) {
				t.Errorf("roles in an object at %s: got %d %s", name, a.Status, a.Text)
			}
		}

		robot := token(jwttest.Claims{"sub": "robot-1", "client_id": "robot"})
		plain.expect(t, 200, "", "GET /me", robot)
		fleettest.Send(t, operator, 200, "POST /management/oidc/revocations", fmt.Sprintf(`{"issuer": %q, "client_id": "robot"}`, p.Issuer))
		plain.expect(t, 401, "revoked", "GET /me", robot)

		loggedOut := time.Now().Unix() - 2
		before, after := token(jwttest.Claims{"sub": "bob", "iat": loggedOut - 2}), token(jwttest.Claims{"sub": "bob"})
		plain.expect(t, 200, "", "GET /me", before)
		logout := p.Logout(p.key, jwttest.Claims{"sub": "bob", "aud": "web", "iat": loggedOut, "exp": nil})
		expect(t, 200, "POST", plain.Replicas[0].URL()+"/oidc/backchannel-logout", body("logout_token="+logout))
		plain.expect(t, 401, "revoked", "GET /me", before)
		plain.expect(t, 200, "", "GET /me", after)
	})

	t.Run("the region", func(t *testing.T) {
		outside := func(e *entrances, name, region string) aws.Credentials {
			return e.User(t, name, policyOf(allowsEverything, onEverything("Deny", `"StringNotEquals": {"aws:RequestedRegion": "`+region+`"}`)))
		}
		irish, german, unstated := outside(stated, "irish", "eu-west-1"), outside(stated, "german", "eu-central-1"), outside(plain, "irish", "eu-west-1")
		for _, region := range []string{"eu-west-1", "eu-central-1", "us-east-1"} {
			stated.expect(t, 200, "", "GET /irish", signedFor(t, irish, "orders", region))
			stated.expect(t, 403, "", "GET /order", signedFor(t, irish, "orders", region))
			stated.expect(t, 403, "", "GET /irish", signedFor(t, german, "orders", region))
			stated.expect(t, 200, "", "GET /order", signedFor(t, german, "orders", region))
			plain.expect(t, 403, "", "GET /me", signedFor(t, unstated, "orders", region))
			plain.expect(t, 403, "region is in doubt", "GET /order", signedFor(t, unstated, "orders", region))
		}
	})

	t.Run("the signing name", func(t *testing.T) {
		for _, request := range []string{"GET /me", "GET /order"} {
			plain.expect(t, 200, "", request, presignedFor(t, plain.Admin(), "orders", webtest.Hash("")))
			plain.expect(t, 401, `sign the request for \"orders\"`, request, presignedFor(t, plain.Admin(), "sts", webtest.Hash("")))
			plain.expect(t, 401, "scoped to the service", request, signedFor(t, plain.Admin(), "billing", "us-east-1"))
			expect(t, 200, "GET", plain.URLs["shop"][0]+request[4:], signedFor(t, plain.Admin(), "shop", "us-east-1"))
		}
	})

	t.Run("a body that is not the signed one", func(t *testing.T) {
		declared := header("X-Amz-Content-Sha256", webtest.Hash("honest"))
		for _, method := range []string{"PUT", "POST", "PATCH"} {
			plain.expect(t, 401, "", method+" /order", signed(t, plain.Admin(), "honest"), declared, body("forged"))
			plain.expect(t, 401, "", method+" /order", admin, body("forged"))
			plain.expect(t, 401, "", method+" /order", presignedFor(t, plain.Admin(), "orders", "UNSIGNED-PAYLOAD"), body("forged"))
		}
		plain.expect(t, 401, "", "DELETE /order", signed(t, plain.Admin(), "honest"), declared, body("forged"))
		plain.expect(t, 200, "", "DELETE /order", admin)
		stated.expect(t, 200, "", "PUT /order", declared, signed(t, stated.Admin(), "honest"), body("honest"))
	})

	t.Run("an unsigned header", func(t *testing.T) {
		upload := presignedFor(t, stated.Admin(), "orders", "UNSIGNED-PAYLOAD")
		stated.expect(t, 200, "", "PUT /order", upload, body("x"), header("X-Amzn-Trace-Id", "Root=1"))
		for _, name := range []string{"X-Amz-Copy-Source", "X_Amz_Acl"} {
			stated.expect(t, 401, "is not signed", "PUT /order", upload, body("x"), header(name, "/secret"))
			plain.expect(t, 401, "is not signed", "GET /order", admin, header(name, "/secret"))
		}
		plain.expect(t, 200, "", "GET /order", header("X-Amz-Copy-Source", "/mine"), admin)
	})

	t.Run("a password", func(t *testing.T) {
		plain.expect(t, 401, "never a password", "GET /me", func(r *http.Request) { r.SetBasicAuth(plain.AdminUser, plain.AdminPassword) })
	})
}

func TestAnIssuerThatEveryoneSharesOpensNothingByItself(t *testing.T) {
	t.Parallel()
	const github = "https://token.actions.githubusercontent.com"
	key := jwttest.NewKey(t, "k", "ES256")
	keys := must.Write(t, filepath.Join(t.TempDir(), "keys"), string(jwttest.Document(t, key)))
	issuer := fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = [%q]\njwks_file = %q\npolicy = '%s'\n", github, jwttest.Audience, keys, policyOf(allowsEverything))
	token := func(owner string) string {
		return jwttest.New(t, github, key).Token(key, jwttest.Claims{"repository_owner": owner})
	}
	ask := func(f *fleettest.Fleet, token string) (status int) {
		must.Eventually(t, "the issuer's keys are loaded", func() bool {
			status, _, _ = client.Client{Endpoint: f.Replicas[0].URL()}.Authorize(t.Context(), api.AuthorizeRequest{
				Method: "GET", URL: "http://shop.test/", Headers: map[string]api.Strings{"Authorization": {"Bearer " + token}}, Action: "orders:Get", Resource: "*",
			})
			return status != http.StatusServiceUnavailable
		})
		return status
	}

	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: issuer})
	must.Equal(t, "/v1/authorize", ask(f, token("stranger")), 401)
	_, err := joinFleet(t, f, issuer, lockstep.Config{})
	must.Contain(t, fmt.Sprint(err), "required_claims = {")
	cfg := f.Config(t)
	must.OK(t, cfg.Decode([]byte("[[gateway]]\nname = 'shop'\n[[gateway.route]]\nmatch = '/'\nauthenticated = true")))
	_, err = server.Start(t.Context(), cfg, logtest.New(t, "the replica").Logger())
	must.Contain(t, fmt.Sprint(err), "required_claims = {")

	const ours = "required_claims = {repository_owner = 'us'}\n"
	confined := gatewaytest.Start(t, issuer+ours+open("shop", webtest.Serve(t, echo), ""))
	embedded := embed(t, confined.Fleet, issuer+ours, lockstep.Config{})
	for owner, status := range map[string]int{"us": 200, "stranger": 401} {
		must.Equal(t, "/v1/authorize for "+owner, ask(confined.Fleet, token(owner)), status)
		for _, url := range []string{confined.URLs["shop"][0], confined.Replicas[0].URL() + "/v1/forward-auth/envoy/shop/", embedded} {
			must.Equal(t, url+" for "+owner, settled(t, "GET", url, bearer(token(owner))).Status, status)
		}
	}
}
