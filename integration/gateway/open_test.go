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
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const mayListen = `{"Statement": {"Effect": "Allow", "Action": "feed:Listen", "Resource": "*"}}`

// A feed is a shop with a gateway to a service that never ends a request itself.
type feed struct {
	*shop
	address string
	serving sync.Map // by the client's address
}

func startFeed(t testing.TB) *feed {
	f := new(feed)
	f.shop = startShop(t, "", f.gateway(t, ""))
	f.address = strings.TrimPrefix(f.URLs["feed"][1], "http://")
	return f
}

func (f *feed) gateway(t testing.TB, settings string) string {
	return open("feed", webtest.Serve(t, f.serve), "timeout_seconds = 600\n"+settings) +
		"[[gateway.route]]\nmatch = '/guarded/'\naction = 'feed:Listen'\nresource = '*'\n"
}

func (f *feed) serve(w http.ResponseWriter, r *http.Request) {
	f.serving.Store(r.Header.Get("Stream"), true)
	defer f.serving.Delete(r.Header.Get("Stream"))
	control := http.NewResponseController(w)
	switch r.URL.Path[strings.LastIndex(r.URL.Path, "/"):] {
	case "/socket":
		conn, _, _ := control.Hijack()
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		_, _ = io.Copy(conn, conn)
	case "/events":
		_ = control.Flush()
		<-r.Context().Done()
	case "/download":
		for chunk := make([]byte, 64<<10); r.Context().Err() == nil; {
			_, _ = w.Write(chunk)
		}
	default:
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}
}

// A stream is an open request, of which the client reads only what it is told to.
type stream struct {
	net.Conn
	replies *bufio.Reader
	feed    *feed
}

// dial sends a request's head.
func (f *feed) dial(t testing.TB, path string, caller option) *stream {
	t.Helper()
	conn, err := net.Dial("tcp", f.address)
	must.OK(t, err)
	t.Cleanup(func() { conn.Close() })
	r := webtest.Request(t, http.MethodGet, "http://"+f.address+path, "")
	caller(r)
	if r.Header.Set("Stream", conn.LocalAddr().String()); strings.HasSuffix(path, "/socket") {
		r.Header.Set("Connection", "Upgrade")
		r.Header.Set("Upgrade", "websocket")
	} else if strings.HasSuffix(path, "/upload") {
		r.Header.Set("Content-Length", "1000000")
	}
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n", path, f.address)
	must.OK(t, r.Header.Write(conn))
	fmt.Fprint(conn, "\r\n")
	return &stream{conn, bufio.NewReaderSize(conn, 512), f}
}

func (f *feed) open(t testing.TB, path string, caller option) *stream {
	t.Helper()
	s := f.dial(t, path, caller)
	must.Eventually(t, "the service has "+path, s.served)
	return s
}

func (s *stream) served() bool {
	_, ok := s.feed.serving.Load(s.LocalAddr().String())
	return ok
}

func (s *stream) status(t testing.TB) int {
	t.Helper()
	must.OK(t, s.SetReadDeadline(time.Now().Add(time.Minute)))
	reply, err := http.ReadResponse(s.replies, nil) //nolint:bodyclose // It would wait for the body's end.
	must.OK(t, err)
	return reply.StatusCode
}

// awaitEnd waits for both connections to close. It reads nothing, since that could
// be what frees the proxy.
func (s *stream) awaitEnd(t testing.TB) {
	t.Helper()
	// Less than the minute after which a request is decided again whatever has happened.
	const patience = 25 * time.Second
	must.Within(t, patience, "the service's connection closes", func() bool { return !s.served() })
	must.Within(t, patience, "the client's connection closes", func() bool {
		_, err := s.Write([]byte{'G'})
		return err != nil
	})
}

func TestRevocationEndsEveryKindOfOpenRequest(t *testing.T) {
	t.Parallel()
	f := startFeed(t)
	token := f.serviceAccount(t, "listener", "sensor", "")
	streams := map[string]*stream{}
	for _, kind := range []string{"socket", "events", "download", "upload", "poll"} {
		streams[kind] = f.open(t, "/"+kind, bearer(token.Token))
	}
	fleettest.Send(t, f.Replicas[0].Operator, http.StatusOK, "DELETE /service-accounts/"+token.ID, "")
	for kind, s := range streams {
		t.Run(kind, func(t *testing.T) {
			if kind == "poll" || kind == "upload" { // Nothing has been answered yet.
				// On a busy machine, the revocation may not be read in time.
				if status := s.status(t); status != http.StatusUnauthorized && status != http.StatusServiceUnavailable {
					t.Errorf("the answer is %d", status)
				}
			}
			s.awaitEnd(t)
		})
	}
}

func TestWhatEndsAnOpenRequest(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := startFeed(t)
	user := func(t *testing.T, name, policy string) (option, aws.Credentials) {
		key := f.User(t, name, policy)
		return signed(t, key, ""), key
	}

	// The bystander's signature is too old for a new request by the time of the others' ends.
	_, key := user(t, "bystander", mayListen)
	var bystander *stream
	var tooOld time.Time
	must.Eventually(t, "the bystander is let in", func() bool {
		tooOld = time.Now().Add(3 * time.Second)
		bystander = f.dial(t, "/guarded/socket", func(r *http.Request) {
			must.OK(t, v4.NewSigner().SignHTTP(t.Context(), key, r, webtest.Hash(""), "orders", "us-east-1", tooOld.Add(-15*time.Minute)))
		})
		return bystander.status(t) == http.StatusSwitchingProtocols
	})

	// soon opens a stream whose right ends at a time that leaves long enough to open it.
	soon := func(t *testing.T, path string, until func(time.Time) option) {
		var s *stream
		var end time.Time
		must.Eventually(t, "the caller is let in", func() bool {
			end = time.Now().Add(3 * time.Second).Truncate(time.Second)
			s = f.dial(t, path, until(end))
			return s.status(t) == http.StatusOK
		})
		s.awaitEnd(t)
		if early := time.Until(end); early > 0 {
			t.Errorf("it ended %v early", early)
		}
	}
	t.Run("its key's deletion", func(t *testing.T) {
		caller, key := user(t, "alice", mayListen)
		s := f.open(t, "/events", caller)
		f.Revoke(t, "alice", key)
		s.awaitEnd(t)
	})
	t.Run("a Deny", func(t *testing.T) {
		caller, _ := user(t, "bob", mayListen)
		s := f.open(t, "/guarded/events", caller)
		_, err := f.IAM().PutUserPolicy(t.Context(), &iam.PutUserPolicyInput{
			UserName: new("bob"), PolicyName: new("no"), PolicyDocument: new(strings.Replace(mayListen, "Allow", "Deny", 1)),
		})
		must.OK(t, err)
		s.awaitEnd(t)
	})
	t.Run("a policy's last second", func(t *testing.T) {
		soon(t, "/guarded/events", func(end time.Time) option {
			caller, _ := user(t, fmt.Sprint("carol", time.Now().UnixNano()),
				fmt.Sprintf(`%s, "Condition": {"DateLessThan": {"aws:CurrentTime": %q}}}}`, strings.TrimSuffix(mayListen, "}}"), end.UTC().Format(time.RFC3339)))
			return caller
		})
	})
	t.Run("an OIDC token's expiry", func(t *testing.T) {
		const skew = time.Minute
		soon(t, "/events", func(end time.Time) option {
			return bearer(f.token(jwttest.Claims{"iat": end.Add(-time.Hour).Unix(), "exp": end.Add(-skew).Unix()}))
		})
	})
	t.Run("a session's expiry", func(t *testing.T) {
		role, err := f.IAM().CreateRole(t.Context(), &iam.CreateRoleInput{RoleName: new("clerk"), AssumeRolePolicyDocument: new(
			`{"Statement": {"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": "123456789012"}}}`)})
		must.OK(t, err)
		soon(t, "/events", func(end time.Time) option {
			out, err := sts.NewFromConfig(f.Replicas[0].AWS(f.Admin())).AssumeRole(t.Context(), &sts.AssumeRoleInput{RoleArn: role.Role.Arn, RoleSessionName: new("shift")})
			must.OK(t, err)
			f.SQL(t, `UPDATE lockstep_iam.sessions SET expires_at = $1`, end)
			f.Confirm(t)
			c := out.Credentials
			return signed(t, aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken}, "")
		})
	})
	t.Run("its subject's revocation", func(t *testing.T) {
		s := f.open(t, "/events", bearer(f.token(jwttest.Claims{"sub": "dave"})))
		issuer := pgtest.Value[string](t, f.Pool, `SELECT issuer FROM lockstep_iam.oidc_issuers`)
		fleettest.Send(t, f.Replicas[0].Operator, http.StatusOK, "POST /management/oidc/revocations", fmt.Sprintf(`{"issuer": %q, "subject": "dave"}`, issuer))
		s.awaitEnd(t)
	})

	t.Run("and neither others' changes nor the age of its signature", func(t *testing.T) {
		must.Eventually(t, "the signature is too old", func() bool { return time.Now().After(tooOld) })
		caller, key := user(t, "erin", mayListen)
		witness := f.open(t, "/events", caller)
		f.Replicas[1].Runner().Auth.Reconsider()
		f.Revoke(t, "erin", key)
		witness.awaitEnd(t)
		fmt.Fprintln(bystander, "still here")
		got, err := bystander.replies.ReadString('\n')
		must.OK(t, err)
		must.Equal(t, "the echo", got, "still here\n")
	})
	t.Run("the replica's loss of its lease", func(t *testing.T) {
		f.Replicas[1].Link.Cut()
		bystander.awaitEnd(t)
	})
}
