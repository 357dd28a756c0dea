package oauth_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/oauth"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
)

func TestCallbackMustNameTheIssuer(t *testing.T) {
	const issuer = "https://id.example.com"
	f := newFleet(t, nil)
	m, s := f.join(), f.spec(oauth.AuthorizationCode)
	f.save(m, s)
	unchecked, err := m.Exchange(t.Context(), f.consent(m))
	must.OK(t, err)
	s.Issuer = issuer
	f.save(m, s)
	if err := m.Complete(t.Context(), m.Pool, unchecked); !errors.Is(err, oauth.ErrInvalidState) {
		t.Errorf("Complete of a flow from before the issuer = %v", err)
	}

	for n, iss := range [][]string{nil, {""}, {issuer + "/"}, {issuer, "https://other.example.com"}, {oauthtest.Marker}} {
		callback := f.consent(m)
		callback["iss"] = iss
		if _, err := m.Exchange(t.Context(), callback); !errors.Is(err, oauth.ErrNotAuthorized) {
			t.Errorf("Exchange with iss %q = %v", iss, err)
		}
		must.Equal(t, "the class", f.await(history.ConnectFailed, n+1).Detail.ErrorClass, "issuer")
	}
	f.wantCalls(1) // no code went to the provider

	callback := f.consent(m)
	callback.Set("iss", issuer)
	f.finish(m, callback)

	f.idp.Set(oauthtest.Fields{"token_type": "DPoP"})
	callback = f.consent(m)
	callback.Set("iss", issuer)
	_, err = m.Exchange(t.Context(), callback)
	must.Contain(t, fmt.Sprint(err), "did not authorize", "dpop")
}

func TestWithoutAnIssuerACodeGoesOnlyToWhoeverIssuedIt(t *testing.T) {
	f := newFleet(t, nil)
	m, s := f.join(), f.spec(oauth.AuthorizationCode)
	f.save(m, s)
	own := s.TokenURL[:strings.LastIndexByte(s.TokenURL, '/')]
	for _, iss := range [][]string{{"https://other.example.com"}, {""}, {"http:"}, {own[:len(own)-1]}, {own + "/realms/other"}, {own, own}} {
		callback := f.consent(m)
		callback["iss"] = iss
		_, err := m.Exchange(t.Context(), callback)
		must.Contain(t, fmt.Sprint(err), "set the connection's issuer")
	}
	f.wantCalls(0)
	callback := f.consent(m)
	callback.Set("iss", own)
	f.finish(m, callback)
}

func TestProviderThatIgnoresTheRFCs(t *testing.T) {
	f := newFleet(t, oauthtest.Fields{"expires_in": nil})
	f.idp.RefusePKCE()
	f.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		id, secret, _ := r.BasicAuth()
		r.SetBasicAuth(id, url.QueryEscape(secret)) // so that it is compared as it was sent
		next(w, r)
	})
	m, s := f.join(), f.spec(oauth.AuthorizationCode)
	s.NoPKCE = true
	f.save(m, s)
	_, err := m.Exchange(t.Context(), f.consent(m))
	must.Contain(t, fmt.Sprint(err), "invalid_client", "unescaped_basic")

	s.UnescapedBasic = true
	f.save(m, s)
	f.finish(m, f.consent(m))

	s.DefaultLifetimeSeconds = 5 * 3600
	must.Equal(t, "the options", f.save(m, s).Options, s.Options)
	must.Equal(t, "the lifetime", time.Until(f.await(history.RefreshSucceeded, 1).Detail.After.Access).Round(time.Hour), 5*time.Hour)

	for want, spoil := range map[string]func(*oauth.Spec){
		"no_pkce needs a client_secret":     func(s *oauth.Spec) { s.ClientID, s.ClientSecret = "public", "" },
		"unescaped_basic needs client_auth": func(s *oauth.Spec) { s.ClientAuth = oauth.AuthPost },
		"a colon":                           func(s *oauth.Spec) { s.ClientID = "a:b" },
		"issuer must be an absolute":        func(s *oauth.Spec) { s.Issuer = "id.example.com" },
		"default_lifetime_seconds must be":  func(s *oauth.Spec) { s.DefaultLifetimeSeconds = -1 },
	} {
		bad := s
		spoil(&bad)
		_, err := m.Save(t.Context(), m.Pool, "ada", bad)
		must.Contain(t, fmt.Sprint(err), "invalid connection", want)
	}
}

func TestCallersWaitOutALifetimeOfZero(t *testing.T) {
	f := newFleet(t, nil)
	var asked []time.Time
	var mu sync.Mutex
	f.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		mu.Lock()
		defer mu.Unlock()
		if asked = append(asked, time.Now()); len(asked) == 1 {
			fmt.Fprint(w, "access_token=dead&expires_in=0")
		} else {
			fmt.Fprint(w, "access_token=live&expires_in=3600")
		}
	})
	m := f.join()
	f.save(m, f.spec(oauth.ClientCredentials))
	must.Equal(t, "the token", f.token(m), "live")
	must.Equal(t, "the reason", f.await(history.RefreshSucceeded, 1).Detail.Reason, "zero_lifetime")
	mu.Lock()
	defer mu.Unlock()
	if len(asked) != 2 || asked[1].Sub(asked[0]) < time.Second {
		t.Errorf("the provider was asked at %v, want twice and a second apart", asked)
	}
}
