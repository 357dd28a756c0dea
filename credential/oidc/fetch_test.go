package oidc_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/sharedata"
)

func TestFetchNamesTheProvidersFault(t *testing.T) {
	reply := func(body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, body) }
	}
	discovery := func(issuer, keys string) http.HandlerFunc {
		return reply(fmt.Sprintf(`{"issuer":%q,"jwks_uri":%q}`, issuer, keys))
	}
	for want, handler := range map[string]http.HandlerFunc{
		"status 404":                http.NotFound,
		"not the expected JSON":     reply("<html>"),
		"longer than 1048576 bytes": reply(strings.Repeat(" ", 1<<20+1)),
		"calls itself":              discovery(strings.TrimSuffix(issuerURL, "/"), issuerURL+"keys"),
		"may lead only to https":    discovery(issuerURL, "http://127.0.0.1/keys"),
		"list of keys":              discovery(issuerURL, issuerURL+"keys"),
		"redirect: an https":        http.RedirectHandler("http://id.example.com/", http.StatusFound).ServeHTTP,
		"more than 5 redirects":     http.RedirectHandler(issuerURL, http.StatusFound).ServeHTTP,
	} {
		r := start(t, jwttest.New(t, issuerURL), through(handler))
		if _, err := r.Fetch(t.Context(), issuerURL); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// TestRealProviders replays published documents. Their private keys are not to
// be had, so a key counts as taken when a forgery gets as far as its signature.
func TestRealProviders(t *testing.T) {
	sets := sharedata.Files(t, "jose/providers", "*/*.jwks.json")
	forger := jwttest.NewKey(t, "", "RS256")
	for _, path := range sets {
		t.Run(filepath.Base(path), func(t *testing.T) {
			var set struct{ Keys []struct{ Kid, Use string } }
			keys := readJSON(t, path, &set)
			// Entra's document states a template, and plain http is not allowed to Vault's
			// 0.0.0.0: those two, like sets that came without discovery, name their keys' URL.
			issuer, keysURL, discovery := issuerURL, issuerURL+"keys", []byte(nil)
			discovered := strings.Replace(path, ".jwks.", ".discovery.", 1)
			if _, err := os.Stat(discovered); err == nil && !strings.Contains(path, "vault") {
				var document struct {
					Issuer  string `json:"issuer"`
					KeysURL string `json:"jwks_uri"`
				}
				discovery = readJSON(t, discovered, &document)
				issuer, keysURL = strings.Replace(document.Issuer, "{tenantid}", "a-tenant", 1), document.KeysURL
				if issuer != document.Issuer {
					discovery = nil
				}
			}
			r := start(t, jwttest.New(t, issuer), through(func(w http.ResponseWriter, r *http.Request) {
				switch r.URL.String() {
				case keysURL:
					_, _ = w.Write(keys)
				case strings.TrimSuffix(issuer, "/") + "/.well-known/openid-configuration":
					_, _ = w.Write(discovery)
				}
			}), func(_ *oidc.Config, is *oidc.Issuer) {
				if discovery == nil {
					is.JWKSURL = keysURL
				}
			})
			for _, key := range set.Keys {
				want := "signature is wrong"
				if key.Use == "enc" {
					want = "key is unknown"
				}
				forger.ID = key.Kid
				r.refuses(r.provider.Token(forger, nil), want)
			}
		})
	}
}

func readJSON(t *testing.T, path string, v any) []byte {
	t.Helper()
	data := []byte(must.Read(t, path))
	must.OK(t, json.Unmarshal(data, v))
	return data
}
