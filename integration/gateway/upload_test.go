package gateway_test

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestStreamedUploads(t *testing.T) {
	t.Parallel()
	uploads := make(chan seen, 10)
	bucket := webtest.Serve(t, func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		uploads <- seen{Body: string(body), Header: r.Header}
	})
	files := gatewaytest.NewTLS(t)
	f := gatewaytest.Start(t, files.TOML()+open("lax", bucket, "service = 's3'\nallow_unsigned_payload = true")+open("strict", bucket, "service = 's3'"))
	lax, strict, admin := f.URLs["lax"][0], f.URLs["strict"][0], f.Admin()

	t.Run("aws s3 cp", func(t *testing.T) {
		program.Long(t)
		program.Need(t, "aws")
		cmd := exec.Command("aws", "s3", "cp", must.Write(t, filepath.Join(t.TempDir(), "five"), "hello"), "s3://bucket/five",
			"--endpoint-url", lax, "--ca-bundle", files.CertFile, "--region", "us-east-1", "--checksum-algorithm", "CRC32")
		cmd.Env = program.Environ("AWS_ACCESS_KEY_ID="+admin.AccessKeyID, "AWS_SECRET_ACCESS_KEY="+admin.SecretAccessKey)
		program.Output(t, cmd)
		got := <-uploads
		expectHeaders(t, got.Header, "X-Amz-Content-Sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER", "X-Amz-Decoded-Content-Length", "5")
		must.Contain(t, got.Body, "5\r\nhello\r\n", "x-amz-checksum-crc32:")
	})

	t.Run("presigned PUT", func(t *testing.T) {
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM([]byte(must.Read(t, files.CertFile)))
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ExpectContinueTimeout: time.Minute}}
		defer client.CloseIdleConnections()
		put := func(url, hash, key, body string) int {
			presigned, _, err := v4.NewSigner().PresignHTTP(t.Context(), admin, webtest.Request(t, "PUT", url+"/bucket/key?X-Amz-Expires=600", ""),
				hash, "s3", "us-east-1", time.Now())
			must.OK(t, err)
			r := webtest.Request(t, "PUT", strings.Replace(presigned, "/key", key, 1), body)
			r.Header.Set("Expect", "100-continue")
			return webtest.SendWith(t, client, r).Status
		}
		const unsigned = "UNSIGNED-PAYLOAD"
		large := strings.Repeat("x", 9<<20)
		must.Equal(t, "9 MiB", put(lax, unsigned, "/key", large), 200)
		must.Equal(t, "the bytes that arrived", len((<-uploads).Body), len(large))
		must.Equal(t, "for another key", put(lax, unsigned, "/other", large), 401)
		must.Equal(t, "without the setting", put(strict, unsigned, "/key", "small"), 401)
		must.Equal(t, "a signature over the body", put(lax, webtest.Hash("small"), "/key", "small"), 200)
		must.Equal(t, "a signature over no body", put(lax, webtest.Hash(""), "/key", "small"), 401)
	})
}
