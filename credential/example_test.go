package credential_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
)

// A CodeArtifact-style token: one call to a cloud API returns a secret and its
// expiry. Only the mint function knows which cloud that is.
func Example_codeArtifact() {
	// Stands in for the SDK's GetAuthorizationToken.
	getAuthorizationToken := func(_ context.Context, domain string) (string, time.Time, error) {
		return "token-for-" + domain, time.Now().Add(12 * time.Hour), nil
	}

	ctx := context.Background()
	provider, err := credential.New(ctx, credential.Config{
		Name: "codeartifact",
		Mint: func(ctx context.Context, _ credential.Token) (credential.Token, error) {
			value, expiry, err := getAuthorizationToken(ctx, "acme")
			return credential.Token{Value: value, ExpiresAt: expiry}, err
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer provider.Close()

	token, err := provider.Token(ctx)
	fmt.Println(token.Value, err)
	// Output: token-for-acme <nil>
}

// A service account renews itself: each token buys the next at /auth/refresh.
func Example_serviceAccount() {
	// Stands in for a Lockstep frontend.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Println(r.Method, r.URL.Path, r.Header.Get("Authorization"))
		fmt.Fprintf(w, `{"token": "renewed", "expires_at": %q}`, time.Now().Add(24*time.Hour).Format(time.RFC3339))
	}))
	defer server.Close()

	renew := func(ctx context.Context, previous credential.Token) (credential.Token, error) {
		if previous.Value == "" {
			previous.Value = "issued" // from your secret store
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, server.URL+"/auth/refresh", nil)
		if err != nil {
			return credential.Token{}, err
		}
		req.Header.Set("Authorization", "Bearer "+previous.Value)
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return credential.Token{}, err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return credential.Token{}, fmt.Errorf("/auth/refresh: %s", resp.Status)
		}
		var reply struct {
			Token     string    `json:"token"`
			ExpiresAt time.Time `json:"expires_at"`
		}
		err = json.NewDecoder(resp.Body).Decode(&reply)
		// Write reply.Token back to the secret store here, for the next start.
		return credential.Token{Value: reply.Token, ExpiresAt: reply.ExpiresAt}, err
	}

	provider, err := credential.New(context.Background(), credential.Config{Name: "reporting", Mint: renew})
	if err != nil {
		log.Fatal(err)
	}
	defer provider.Close()

	client := &http.Client{Transport: credential.Transport(provider, nil)}
	resp, err := client.Get(server.URL + "/metrics")
	if err != nil {
		log.Fatal(err)
	}
	resp.Body.Close()
	// Output:
	// POST /auth/refresh Bearer issued
	// GET /metrics Bearer renewed
}
