package oidc_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/lockstep-cache/lockstep/credential/oidc"
)

func Example() {
	verifier, err := oidc.New(context.Background(), oidc.Config{
		Issuers: []oidc.Issuer{{URL: "https://id.example.com/", Audience: []string{"orders"}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer verifier.Close()

	orders := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		claims, _ := oidc.FromContext(r.Context())
		_, _ = fmt.Fprintln(w, "the orders of", claims.Subject)
	})
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	mux.Handle("GET /orders", verifier.Middleware(orders))
	mux.Handle("POST /orders", verifier.RequireAll("orders:write")(orders))
	log.Print(http.ListenAndServe("127.0.0.1:8080", mux))
}

// Outside HTTP, sort Verify's errors into "no" and "cannot tell".
func ExampleVerifier_Verify() {
	provider := httptest.NewServer(http.NotFoundHandler()) // out of order
	defer provider.Close()

	ctx := context.Background()
	verifier, err := oidc.New(ctx, oidc.Config{
		Issuers: []oidc.Issuer{{
			URL:              "https://id.example.com/",
			JWKSURL:          provider.URL + "/keys",
			Audience:         []string{"orders"},
			PermissionClaims: []string{"realm_access.roles"},
		}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer verifier.Close()

	// The second says {"alg":"RS256"} and {"iss":"https://id.example.com/"}.
	for _, token := range []string{"nonsense", "eyJhbGciOiJSUzI1NiJ9.eyJpc3MiOiJodHRwczovL2lkLmV4YW1wbGUuY29tLyJ9.c2ln"} {
		switch claims, err := verifier.Verify(ctx, token); {
		case errors.Is(err, oidc.ErrUnavailable):
			fmt.Println("try later:", err)
		case err != nil:
			fmt.Println("refused:", err)
		default:
			fmt.Println("welcome,", claims.Subject)
		}
	}
	// Output:
	// refused: invalid token: malformed token: not three parts joined by dots
	// try later: the issuer's keys are unavailable: no fetch has succeeded yet
}
