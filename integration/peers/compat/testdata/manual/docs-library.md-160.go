package manual_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/oauth"
	"github.com/lockstep-cache/lockstep/migrations"
)

func Example() {
	node := startNode()
	defer node.Close()
	secretKey := []byte("0123456789abcdefghijklmnopqrstuv")
	tokenURL, id, secret := os.Getenv("TOKEN_URL"), os.Getenv("CLIENT_ID"), os.Getenv("CLIENT_SECRET")
	// SAMPLE

	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println(strings.HasPrefix(r.Header.Get("Authorization"), "Bearer "))
	}))
	try(client.Get(server.URL))
	// Output: true
}
