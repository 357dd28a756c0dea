package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

var unknownKey = aws.Credentials{AccessKeyID: "AKIAUNKNOWNUNKNOWN00", SecretAccessKey: "x"}

// A begun request has sent its headers, and leaves its body to the test.
type begun struct {
	net.Conn
	replies *bufio.Reader
}

func begin(t *testing.T, url string, length int, options ...option) begun {
	t.Helper()
	r := webtest.Request(t, "POST", url, "")
	r.ContentLength = int64(length)
	for _, o := range options {
		o(r)
	}
	conn, err := net.Dial("tcp", r.URL.Host)
	must.OK(t, err)
	t.Cleanup(func() { conn.Close() })
	must.OK(t, conn.SetDeadline(time.Now().Add(3*time.Minute)))
	var head strings.Builder
	fmt.Fprintf(&head, "%s %s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n", r.Method, r.URL.RequestURI(), r.URL.Host, length)
	must.OK(t, r.Header.Write(&head))
	_, err = io.WriteString(conn, head.String()+"\r\n")
	must.OK(t, err)
	return begun{conn, bufio.NewReader(conn)}
}

// reply returns the status and the body, or what went wrong.
func (b begun) reply() string {
	response, err := http.ReadResponse(b.replies, nil)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("%d %s", response.StatusCode, text)
}

// signedAs signs for a body whose hash is the empty one's, so never for the one that follows.
func signedAs(t *testing.T, key aws.Credentials, service string, at time.Time) option {
	return func(r *http.Request) {
		must.OK(t, v4.NewSigner().SignHTTP(t.Context(), key, r, webtest.Hash(""), service, "us-east-1", at))
	}
}

var dynamoCall = header("X-Amz-Target", "DynamoDB_20120810.ListTables")

func dynamoGateway(upstream string) string {
	return fmt.Sprintf("[[gateway]]\nname = 'tables'\nkind = 'dynamodb'\nupstream = %q\n", upstream)
}

func TestUnauthenticatedSenders(t *testing.T) {
	t.Parallel()
	service := webtest.Serve(t, echo)
	s := startShop(t, gatewaytest.LongLease, open("strict", service, "service = 'orders'")+"[[gateway.route]]\nmatch = '/public'\npublic = true\n"+
		"[[gateway.route]]\nmatch = '/admin'\naction = 'orders:Admin'\nresource = '*'\n"+dynamoGateway(service))
	embedded := embed(t, s.Fleet.Fleet, "", lockstep.Config{Service: "orders"})
	main, proxy, tables, admin := s.Replicas[0].URL(), s.URLs["strict"][0], s.URLs["tables"][0], s.Admin()
	token, now := s.serviceAccount(t, "timer", "sensor", "").Token, time.Now()
	hashed := header("X-Amz-Content-Sha256", webtest.Hash(""))

	// No body is ever sent, so whatever waits for one answers 408.
	t.Run("are refused from the headers", func(t *testing.T) {
		wrongSecret := aws.Credentials{AccessKeyID: admin.AccessKeyID, SecretAccessKey: "wrong"}
		for url, service := range map[string]string{
			proxy: "orders", embedded: "orders", tables: "dynamodb", main: "iam", main + "/service-accounts": "",
		} {
			cases := map[string][]option{
				"no credential":  nil,
				"invalid":        {bearer("x.y.z")},
				"token included": {signedAs(t, unknownKey, service, now)},
				"15 minutes":     {signedAs(t, admin, service, now.Add(-time.Hour))},
				"does not match": {hashed, signedAs(t, wrongSecret, service, now)},
				"sign the body":  {header("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD"), signedAs(t, admin, service, now)},
				"scoped to":      {signedAs(t, admin, "other", now)},
			}
			if service == "" { // it takes any
				cases = map[string][]option{"no credential": nil, "invalid": {bearer("x.y.z")}, "token included": {signedAs(t, unknownKey, "any", now)}}
			}
			for cause, options := range cases {
				if got := begin(t, url, 1<<19, append([]option{dynamoCall}, options...)...).reply(); !strings.HasPrefix(got, "40") || !strings.Contains(got, cause) {
					t.Errorf("%s: got %s, want %q", url, got, cause)
				}
			}
		}
		must.Contain(t, begin(t, proxy+"/admin", 1<<19, hashed, signedAs(t, s.User(t, "nobody", readOrder7), "orders", now)).reply(), "403 ")
		must.Contain(t, begin(t, proxy, 9<<20, signedAs(t, admin, "orders", now)).reply(), "413 ")
		must.Contain(t, expect(t, 400, "POST", main+"/v1/authorize", body(`{"headers": {"a": [""`+strings.Repeat(`,""`, 300_000)+"]}}")).Text, "commas")
	})

	t.Run("a key revoked while its body comes", func(t *testing.T) {
		key := s.User(t, "leaver", readOrder7)
		b := begin(t, proxy, 1, header("X-Amz-Content-Sha256", webtest.Hash("x")), signed(t, key, "x"), header("Expect", "100-continue"))
		must.Contain(t, b.reply(), "100 ")
		s.Revoke(t, "leaver", key)
		fmt.Fprint(b, "x")
		must.Contain(t, b.reply(), "401 ")
	})

	t.Run("a body that was read leaves the connection open", func(t *testing.T) {
		for _, url := range []string{proxy, embedded, main + "/v1/authorize"} {
			for _, credential := range []option{bearer(token), signed(t, admin, "x")} {
				b := begin(t, url, 1, credential)
				fmt.Fprint(b, "xGET / HTTP/1.1\r\nHost: h\r\n\r\n")
				b.reply()
				if got := b.reply(); got[0] != '3' && got[0] != '4' {
					t.Errorf("%s: the second request got %s", url, got)
				}
			}
		}
	})

	t.Run("stalls end, and streams do not", func(t *testing.T) {
		program.Long(t)
		socket, err := dialSocket(t, proxy, token)
		must.OK(t, err)
		const drops = 12
		moving, silent := begin(t, proxy, drops, bearer(token)), begin(t, proxy+"/live/lines", 9, bearer(token))
		fmt.Fprint(silent, "\n")
		lines, err := http.ReadResponse(silent.replies, nil)
		must.OK(t, err)
		defer lines.Body.Close()
		_, err = lines.Body.Read(make([]byte, 1))
		must.OK(t, err)

		var stalled sync.WaitGroup
		everything := func(r *http.Request) { r.Method, r.URL.Opaque = "OPTIONS", "*" }
		for _, c := range []struct {
			url, want string
			options   []option
		}{
			{proxy, "401 ", nil}, {embedded, "401 ", nil}, {tables, "400 ", nil}, {main + "/service-accounts", "401 ", nil},
			{main + "/nowhere", "404 ", nil}, {main + "/v1/forward-auth/envoy/strict/", "401 ", nil},
			{main, "408 ", nil}, {main + "/v1/authorize", "408 ", nil}, {main + "/console/login", "408 ", []option{header("Content-Type", "application/x-www-form-urlencoded")}},
			{proxy + "/public", "408 ", nil}, {proxy, "408 ", []option{bearer(token)}}, {proxy, "", []option{everything}},
			{proxy, "408 ", []option{signedAs(t, admin, "orders", now)}}, {embedded, "408 ", []option{signedAs(t, admin, "orders", now)}},
			{tables, "stalled", []option{dynamoCall, signedAs(t, admin, "dynamodb", now)}},
		} {
			b := begin(t, c.url, 100, c.options...)
			stalled.Go(func() {
				got := b.reply()
				if _, err := io.ReadAll(b.replies); err != nil || !strings.Contains(got, c.want) {
					t.Errorf("%s: got %s and then %v, want %q and the connection's end", c.url, got, err, c.want)
				}
			})
		}
		for range drops {
			time.Sleep(edge.StallTimeout / (drops - 2))
			fmt.Fprint(moving, "x")
		}
		stalled.Wait()
		must.Contain(t, moving.reply(), "200 ", strings.Repeat("x", drops))
		converse(t, socket, socket)
		converse(t, silent, lines.Body)
	})
}
