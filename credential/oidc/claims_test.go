package oidc_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestWhatIsNoBearerToken(t *testing.T) {
	key := newKey(t, "k")
	p := jwttest.New(t, issuerURL, key)
	r, bound := start(t, p), p.Token(key, claims{"cnf": claims{"jkt": "0ZcOCORZ"}})
	for _, typ := range []string{"logout+jwt", "application/Logout+JWT", "secevent+jwt"} {
		r.refuses(p.Token(key.Typed(typ), nil), "no credential")
	}
	r.refuses(p.Logout(key.Typed("JWT"), nil), "no credential")
	r.accepts(p.Token(key, claims{"events": []string{"launch"}}))
	r.refuses(bound, "cnf")
	start(t, p, func(_ *oidc.Config, is *oidc.Issuer) { is.ProxyChecksBinding = true }).accepts(bound)

	typed := start(t, p, func(_ *oidc.Config, is *oidc.Issuer) { is.RequiredType = "at+jwt" })
	typed.accepts(p.Token(key.Typed("at+jwt"), nil))
	typed.accepts(p.Token(key.Typed("application/at+JWT"), nil))
	typed.refuses(p.Token(key.Typed("JWT"), nil), "typ")
	typed.refuses(p.Token(key, nil), "typ")
}

func TestMaxLifetime(t *testing.T) {
	key, now := newKey(t, "k"), time.Now().Unix()
	r := start(t, jwttest.New(t, issuerURL, key), func(_ *oidc.Config, is *oidc.Issuer) { is.MaxLifetime = time.Hour })
	r.accepts(r.provider.Token(key, claims{"iat": now, "exp": now + 3600}))
	r.refuses(r.provider.Token(key, claims{"iat": now, "exp": now + 3601}), "lives longer")
	r.refuses(r.provider.Token(key, claims{"iat": nil, "exp": now + 600}), "no iat")
}

func TestVerifyUntil(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := newKey(t, "k")
		r := start(t, jwttest.New(t, issuerURL, key))
		asksAgainIn := func(token string, want time.Duration) {
			t.Helper()
			for range 2 { // the second time it is remembered
				_, until, err := r.VerifyUntil(t.Context(), token)
				must.OK(t, err)
				must.Equal(t, "the time left", time.Until(until), want)
			}
		}
		long := r.provider.Token(key, nil)
		asksAgainIn(r.provider.Token(key, claims{"exp": time.Now().Unix() + 10}), 70*time.Second)
		asksAgainIn(long, 24*time.Hour)
		r.provider.Publish(newKey(t, "next"))
		pass(15 * time.Minute)
		asksAgainIn(long, time.Hour)
	})
}

func TestLogoutToken(t *testing.T) {
	key := newKey(t, "k")
	p := jwttest.New(t, issuerURL, key)
	r := start(t, p, func(_ *oidc.Config, is *oidc.Issuer) { // None of these is about logout tokens.
		is.AudienceClaim, is.RequiredType, is.RequiredClaims = "client_id", "at+jwt", map[string]string{"hd": "example.com"}
	})
	for _, token := range []string{
		p.Logout(key, claims{"exp": nil}), p.Logout(key, claims{"aud": "web"}),
		p.Logout(key, nil), p.Logout(key.Typed("JWT"), claims{"sub": nil, "sid": "s"}), p.Token(key, claims{"jti": "j", "events": jwttest.LogoutEvents}),
	} {
		_, err := r.VerifyLogout(t.Context(), token)
		must.OK(t, err)
	}
	const event = "http://schemas.openid.net/event/backchannel-logout"
	for _, c := range [][2]string{
		{withHeader(p.Logout(key, nil), `{"alg":"none"}`), "algorithm"},
		{p.Logout(newKey(t, "k"), nil), "signature"},
		{p.Logout(key, claims{"iss": "https://other.example.com"}), "issuer"},
		{p.Logout(key, claims{"exp": 1}), "expired"},
		{p.Logout(key, claims{"exp": nil, "iat": time.Now().Add(-time.Hour).Unix()}), "expired"},
		{p.Logout(key, claims{"iat": nil}), "iat"},
		{p.Logout(key, claims{"iat": 1e11}), "not valid yet"},
		{p.Logout(key, claims{"jti": nil}), "jti"},
		{p.Logout(key, claims{"sub": nil}), "sub or a sid"},
		{p.Logout(key, claims{"nonce": ""}), "nonce"},
		{p.Logout(key, claims{"events": nil}), "events"},
		{p.Logout(key, claims{"events": []string{event}}), "events"},
		{p.Logout(key, claims{"events": claims{event: true}}), "events"},
		{p.Logout(key.Typed("at+jwt"), nil), "typ"},
	} {
		if _, err := r.VerifyLogout(t.Context(), c[0]); !errors.Is(err, oidc.ErrInvalidToken) {
			t.Errorf("%s: got %v", c[1], err)
		} else {
			must.Contain(t, err.Error(), c[1])
		}
	}
}

func TestLogoutAudienceNarrowsTheClients(t *testing.T) {
	key := newKey(t, "k")
	p := jwttest.New(t, issuerURL, key)
	r := start(t, p, func(_ *oidc.Config, is *oidc.Issuer) { is.LogoutAudience = []string{"web"} })
	for client, refused := range map[string]bool{"web": false, "orders": true} {
		_, err := r.VerifyLogout(t.Context(), p.Logout(key, claims{"aud": client}))
		must.Equal(t, client+" is refused", err != nil, refused)
	}
}

func TestPermissionsAsProvidersSendThem(t *testing.T) {
	const zitadel = "urn:zitadel:iam:org:project:roles"
	key := newKey(t, "k")
	for name, c := range map[string]struct{ paths, payload, want string }{
		"Auth0":      {"permissions https://shop.example/roles", `{"permissions": ["read:orders"], "https://shop.example/roles": ["clerk"]}`, "clerk read:orders"},
		"Okta":       {"scp groups", `{"cid": "web", "scp": ["read"], "groups": ["Everyone"]}`, "Everyone read"},
		"Entra":      {"scp roles", `{"appid": "web", "scp": "Read Write", "roles": ["Admin"]}`, "Admin Read Write"},
		"Cognito":    {"scope cognito:groups", `{"scope": "orders/read", "cognito:groups": ["admins"]}`, "admins orders/read"},
		"Keycloak":   {"resource_access.my.app.roles", `{"resource_access": {"my.app": {"roles": ["clerk"]}}}`, "clerk"},
		"Firebase":   {"roles", `{"roles": {"admin": true, "owner": false, "none": null, "empty": [ ]}}`, "admin"},
		"Supabase":   {"role app_metadata.roles", `{"role": "authenticated", "app_metadata": {"roles": ["clerk"]}}`, "authenticated clerk"},
		"Ory Hydra":  {"scp ext.roles", `{"scp": ["read"], "ext": {"roles": ["clerk"]}}`, "clerk read"},
		"Kubernetes": {"kubernetes.io.namespace", `{"kubernetes.io": {"namespace": "shop"}}`, "shop"},
		"Zitadel":    {zitadel, `{"` + zitadel + `": {"admin": {"1": "a.example"}, "clerk": {"2": "b.example"}}}`, "admin clerk"},
		"in a list":  {zitadel, `{"` + zitadel + `": [{"admin": {"1": "a.example"}}, {"clerk": {"2": "b.example"}}]}`, "admin clerk"},
		"SCIM":       {"roles", `{"roles": [{"value": "clerk", "primary": true}]}`, "clerk"},
		"not chosen": {"", `{"scope": "read", "permissions": {"admin": true}}`, "read"},
	} {
		p := jwttest.New(t, issuerURL, key)
		r := start(t, p, func(_ *oidc.Config, is *oidc.Issuer) {
			if c.paths != "" {
				is.PermissionClaims = strings.Fields(c.paths)
			}
		})
		var payload claims
		must.OK(t, json.Unmarshal([]byte(c.payload), &payload))
		got, err := r.Verify(t.Context(), p.Token(key, payload))
		must.OK(t, err)
		must.Equal(t, name, strings.Join(got.Permissions, " "), c.want)
	}
}

// FuzzSignedClaims gets past the signature, and holds that no token is both a
// credential and a logout.
func FuzzSignedClaims(f *testing.F) {
	key := jwttest.Key{ID: "k", Algorithm: "EdDSA", Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))}
	r := start(f, jwttest.New(f, issuerURL, key))
	const common = `{"iss":"` + issuerURL + `","aud":["orders"],"sub":"a","sid":7,"jti":"j","iat":1,"exp":1e11,`
	f.Add(common + `"scope":"a b","cnf":null,"azp":"c"}`)
	f.Add(common + `"events":{"http://schemas.openid.net/event/backchannel-logout": {}}}`)
	f.Fuzz(func(t *testing.T, payload string) {
		token := key.SignPayload(t, []byte(payload))
		_, asBearer := r.Verify(t.Context(), token)
		_, asLogout := r.VerifyLogout(t.Context(), token)
		if !errors.Is(asBearer, oidc.ErrInvalidToken) && !errors.Is(asLogout, oidc.ErrInvalidToken) || errors.Is(errors.Join(asBearer, asLogout), oidc.ErrUnavailable) {
			t.Fatalf("%q: %v, and as a logout %v", payload, asBearer, asLogout)
		}
	})
}
