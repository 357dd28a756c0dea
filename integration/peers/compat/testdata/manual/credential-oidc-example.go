package oidc_test

import (
	"io"
	"net/http"
	"os"
	"time"
)

var yourIssuer, yourAddress = os.Getenv("ISSUER"), os.Getenv("FREE_ADDRESS")

func Example_run() {
	go Example()
	r, _ := http.NewRequest("GET", "http://"+yourAddress+"/orders", nil)
	r.Header.Set("Authorization", "Bearer "+os.Getenv("ISSUER_TOKEN"))
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if reply, err := http.DefaultClient.Do(r); err == nil && reply.StatusCode != http.StatusServiceUnavailable {
			io.Copy(os.Stdout, reply.Body)
			break
		}
	}
	// Output: the orders of alice
}
