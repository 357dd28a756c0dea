package tokens_test

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// imitate serves a provider whose issuer and keys are at those paths, and returns
// its issuer. With a token it wants that, over TLS.
func imitate(t *testing.T, issuerPath, keysPath string, keys []byte, token string) (issuer string, server *httptest.Server) {
	server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case token != "" && r.Header.Get("Authorization") != "Bearer "+token:
			w.WriteHeader(http.StatusForbidden)
		case r.URL.Path == issuerPath+"/.well-known/openid-configuration":
			_ = json.NewEncoder(w).Encode(map[string]string{"issuer": server.URL + issuerPath, "jwks_uri": server.URL + keysPath})
		case r.URL.Path == keysPath:
			_, _ = w.Write(keys)
		default:
			http.NotFound(w, r)
		}
	}))
	if token == "" {
		server.Start()
	} else {
		server.StartTLS()
	}
	t.Cleanup(server.Close)
	return server.URL + issuerPath, server
}

func TestTheManualsProviders(t *testing.T) {
	t.Parallel()
	key := jwttest.NewKey(t, "a6idzknOVjQ+4jIspWtsufJP/HA0=", "RS256")
	bare, encrypting := key, jwttest.Key{ID: "enc", Algorithm: "RSA-OAEP", Private: key.Private}
	bare.Algorithm = ""
	keys, pod := jwttest.Document(t, key), t.TempDir()
	cognito, a := imitate(t, "/POOL_ID", "/POOL_ID/.well-known/jwks.json", keys, "")
	google, b := imitate(t, "", "/oauth2/v3/certs", keys, "")
	entra, c := imitate(t, "/TENANT_ID/v2.0", "/TENANT_ID/discovery/v2.0/keys", jwttest.Document(t, bare), "")
	keycloak, d := imitate(t, "/realms/shop", "/realms/shop/protocol/openid-connect/certs", jwttest.Document(t, encrypting, key), "")
	kubernetes, e := imitate(t, "", "/openid/v1/jwks", keys, "the-pods-token")
	must.Write(t, filepath.Join(pod, "token"), "the-pods-token")
	must.Write(t, filepath.Join(pod, "ca.crt"), string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: e.Certificate().Raw})))

	_, examples, _ := strings.Cut(must.Read(t, "../../docs/tokens.md"), "### Examples")
	_, examples, _ = strings.Cut(examples, "```toml\n")
	examples, _, _ = strings.Cut(examples, "```")
	whole := fleettest.Start(t, fleettest.Options{Replicas: 1, Configure: func(_ int, cfg *config.Config) {
		for _, o := range cfg.Auth.OIDC {
			if !slices.Contains([]string{cognito, google, entra, keycloak, kubernetes}, o.Issuer) {
				t.Fatalf("%s has no imitation", o.Issuer)
			}
		}
	}, TOML: strings.NewReplacer(
		"https://cognito-idp.us-east-1.amazonaws.com", a.URL, "https://accounts.google.com", b.URL, "https://login.microsoftonline.com", c.URL,
		"https://keycloak.example.com", d.URL, "https://kubernetes.default.svc.cluster.local", e.URL, "/var/run/secrets/kubernetes.io/serviceaccount", pod,
	).Replace(examples)})
	f := fleet{whole, t, whole.Replicas[0].Operator}

	const googleClient = "CLIENT_ID.apps.googleusercontent.com"
	for _, c := range []struct {
		issuer, audience, permissions string
		good, spoilt                  claims
	}{
		{cognito, "CLIENT_ID", "[admins orders/read]", claims{
			"aud": nil, "client_id": "CLIENT_ID", "token_use": "access", "scope": "orders/read", "cognito:groups": []string{"admins"}, "username": "alice",
		}, claims{"client_id": "other", "aud": "CLIENT_ID"}},
		{google, googleClient, "[]", claims{
			"iss": "accounts.google.com", "aud": googleClient, "azp": googleClient, "hd": "example.com", "email_verified": true,
		}, claims{"hd": nil}},
		{entra, "API_CLIENT_ID", "[Orders.Admin Orders.Read]", claims{
			"aud": "API_CLIENT_ID", "azp": "web", "tid": "TENANT_ID", "ver": "2.0", "scp": "Orders.Read", "roles": []string{"Orders.Admin"},
		}, claims{"iss": strings.Replace(entra, "TENANT_ID", "other", 1)}},
		{keycloak, "orders", "[clerk offline_access]", claims{
			"aud": []string{"orders", "account"}, "typ": "Bearer", "azp": "web", "sid": "s", "realm_access": claims{"roles": []string{"offline_access"}},
			"resource_access": claims{"orders": claims{"roles": []string{"clerk"}}, "account": claims{"roles": []string{"view-profile"}}},
		}, claims{"typ": "ID"}},
		{kubernetes, "orders", "[]", claims{
			"aud": []string{"orders"}, "kubernetes.io": claims{"namespace": "shop", "serviceaccount": claims{"name": "alice"}},
		}, claims{"aud": []string{kubernetes}}},
	} {
		p := jwttest.New(t, c.issuer)
		token := p.Token(key.Typed("JWT"), c.good)
		asked := question(token, "rules:Get", anyRule)
		asked.Audience = []string{c.audience}
		must.Eventually(t, "the token is known, and has no policy", func() bool {
			status, _ := f.ask(f.Replicas[0], asked)
			return status == 403
		})
		got, err := f.Replicas[0].Runner().Bearer.VerifyToken(t.Context(), token, new(auth.Proof))
		must.OK(t, err)
		must.Equal(t, "the principal", fmt.Sprint(got.ID, got.Permissions, got.Token.Issuer, got.Token.Audience),
			fmt.Sprintf("%s#alice%s%[1]s[%[3]s]", c.issuer, c.permissions, c.audience))
		maps.Copy(c.good, c.spoilt)
		spoilt := question(p.Token(key, c.good), "rules:Get", anyRule)
		spoilt.Audience = asked.Audience
		f.answers(401, spoilt)

		switch c.issuer {
		case keycloak:
			f.logout(200, p.Logout(key, claims{"aud": "web", "sid": "s", "typ": "Logout"}))
		case google:
			f.send(f.operator, 200, "POST", revocations, `{"issuer": "accounts.google.com", "subject": "alice"}`)
		default:
			f.revokeOIDC(issuer{p, key}, "subject", "alice")
		}
		f.answers(401, asked)
	}
}

func TestNewReplicaAndStaleAnswers(t *testing.T) {
	t.Parallel()
	// The first is named like one of Lockstep's own.
	leaked, next := newKey(t, "lockstep-leaked"), newKey(t, "next")
	p := jwttest.Start(t, leaked)
	f := start(t, 1, trusting(p))
	old, current := p.Token(leaked, nil), p.Token(next, nil)
	f.settles(200, old)
	f.rotate(p, next)
	f.Add(t)
	p.SetDown(true)
	f.Add(t)
	f.reads(200, old, current)

	p.SetDown(false)
	f.dropKeys(200, p.Issuer)
	fresh := newKey(t, "fresh")
	p.Publish(leaked, next, fresh)
	f.settles(200, p.Token(fresh, nil))
	pgtest.Until(t, f.Pool, `document = $1 FROM lockstep_iam.oidc_issuers`, jwttest.Document(t, leaked, next, fresh))
	f.Add(t)
	f.reads(401, old)
	must.Contain(t, f.Logs(), "was withdrawn")

	// The manual's way to let it back in.
	f.SQL(t, `DELETE FROM lockstep_iam.oidc_key_history WHERE issuer = $1`, p.Issuer)
	f.dropKeys(200, p.Issuer)
	f.reads(200, old)
}

func (f fleet) follow(providers ...bearer.Provider) {
	f.t.Helper()
	must.OK(f.t, f.Replicas[0].Runner().Bearer.Follow(f.t.Context(), providers))
}

func TestProvidersAreReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	steady, passing := startIssuer(t), startIssuer(t)
	f := start(t, 1, "")
	verifier := f.Replicas[0].Runner().Bearer
	settings := func(i issuer) bearer.Provider {
		return bearer.Provider{Issuer: oidc.Issuer{URL: i.Issuer, Audience: []string{jwttest.Audience}}}
	}
	token, guest := steady.token("alice", ""), passing.token("alice", "")
	f.reads(401, token)
	f.follow(settings(steady))
	f.settles(403, token)
	steady.SetDown(true)

	ctx, stop := context.WithCancel(t.Context())
	var load errgroup.Group
	load.Go(func() (err error) {
		for ; err == nil && ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
			_, err = verifier.VerifyToken(t.Context(), token, new(auth.Proof))
		}
		return err
	})
	broken := settings(passing)
	broken.CAFile = filepath.Join(t.TempDir(), "missing")
	for range 5 {
		f.follow(settings(steady), settings(passing))
		f.settles(403, guest)
		must.Equal(t, "a bad file is refused", verifier.Follow(t.Context(), []bearer.Provider{broken}) != nil, true)
		f.reads(403, guest)
		f.follow(settings(steady))
		f.reads(401, guest)
	}
	stop()
	must.OK(t, load.Wait())
	f.follow()
	f.reads(401, token)
}
