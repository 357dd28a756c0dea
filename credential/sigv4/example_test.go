package sigv4_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
)

func Example() {
	// A client signs a request.
	r := httptest.NewRequest(http.MethodPost, "https://api.example.com/orders", nil)
	bodyHash := fmt.Sprintf("%x", sha256.Sum256([]byte(`{"item": 7}`)))
	credentials := aws.Credentials{AccessKeyID: "AKIDEXAMPLE", SecretAccessKey: "secret"}
	_ = v4.NewSigner().SignHTTP(context.Background(), credentials, r, bodyHash, "orders", "eu-west-1", time.Now())

	// The server keeps a Secret for each key, and hashes the body it received.
	secrets := map[string]*sigv4.Secret{"AKIDEXAMPLE": sigv4.NewSecret("secret")}
	signature, err := sigv4.Parse(r)
	if err != nil {
		fmt.Println(err)
		return
	}
	if secret, ok := secrets[signature.AccessKeyID]; ok {
		fmt.Println(signature.Verify(secret, sigv4.Options{Service: "orders", PayloadSHA256: bodyHash}))
		fmt.Println(signature.Verify(secret, sigv4.Options{Service: "orders"}))
	}
	// Output:
	// <nil>
	// the signature does not match
}
