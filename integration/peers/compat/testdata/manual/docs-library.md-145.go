package manual_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
)

func askTheIssuer(context.Context) (string, time.Time, error) {
	return "minted", time.Now().Add(time.Hour), nil
}

func Example() {
	// SAMPLE

	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println(r.Header.Get("Authorization"))
	}))
	try(client.Get(server.URL))
	// Output: Bearer minted
}
