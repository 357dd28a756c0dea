package compose_test

import (
	"context"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// With this lease, a write that waits for a replica that has left cannot be
// mistaken for one that was slow on a busy machine.
const (
	lease     = 50 * time.Second
	slowWrite = lease / 2
)

var replicas = []string{"replica-1", "replica-2", "replica-3"}

func TestOutageAndRollingRestartUnderLoad(t *testing.T) {
	pgtest.Alone(t)
	s := startStack(t)
	containers := map[string]string{}
	for _, name := range replicas {
		containers[name] = s.awaitHealthy(name)
	}
	first := containers[replicas[0]]
	if user := s.run("docker", "inspect", "--format={{.Config.User}}", first); user != "65532:65532" {
		t.Errorf("the image runs as %q", user)
	}
	if version := s.run("docker", "exec", first, "lockstep", "version"); !strings.HasSuffix(version, "v0.0.0-test") {
		t.Errorf("the image's version is %q", version)
	}
	made := must.Decode[admin.Installation](t, s.compose("exec", "-T", replicas[0], "lockstep", "init", "--json"))
	endpoint := "http://" + s.compose("port", "haproxy", "8080")
	key := aws.Credentials{AccessKeyID: made.AccessKeyID, SecretAccessKey: made.SecretAccessKey}
	probe := func() {
		s.run("docker", "exec", "-e", "LOCKSTEP_ADMIN_PASSWORD="+made.AdminPassword, containers[replicas[0]], "lockstep", "probe")
	}
	awaitAnswers(t, endpoint, key)
	serveThroughOutage(t, s, containers, func() error { return read(t.Context(), endpoint, key) })
	probe()

	s.env = append(s.env, fmt.Sprint("LOCKSTEP_LEASE_SECONDS=", lease.Seconds()))
	s.compose(append([]string{"up", "-d", "--no-deps"}, replicas...)...)
	for _, name := range replicas {
		containers[name] = s.awaitHealthy(name)
	}
	awaitAnswers(t, endpoint, key)

	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	var load sync.WaitGroup
	stop := func() { cancel(); load.Wait() }
	defer stop()
	var reads, writes atomic.Int64
	for range 4 {
		repeat(ctx, t, &load, &reads, func() error { return read(t.Context(), endpoint, key) })
	}
	api := iam.New(iam.Options{
		BaseEndpoint: &endpoint, Region: "us-east-1", Retryer: aws.NopRetryer{},
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return key, nil }),
	})
	repeat(ctx, t, &load, &writes, func() error {
		ctx, cancel := context.WithTimeout(t.Context(), slowWrite)
		defer cancel()
		_, err := api.CreateUser(ctx, &iam.CreateUserInput{UserName: aws.String(fmt.Sprint("user-", writes.Load()))})
		return err
	})

	for _, name := range replicas {
		s.run("docker", "stop", containers[name])
		if code := s.run("docker", "inspect", "--format={{.State.ExitCode}}", containers[name]); code != "0" {
			t.Errorf("%s exited with %s", name, code)
		}
		// Its successor has the same id and would answer for a lease that was
		// not given up, so see writes through while it is away.
		readsThen, writesThen := reads.Load(), writes.Load()
		must.Eventually(t, "requests succeed without "+name, func() bool {
			return t.Failed() || reads.Load() > readsThen+20 && writes.Load() > writesThen+2
		})
		s.run("docker", "start", containers[name])
		awaitInRotation(t, endpoint, name)
	}
	stop()
	t.Logf("%d reads and %d writes", reads.Load(), writes.Load())
	probe()
}

// serveThroughOutage reads from before Postgres stops until every lease has ended,
// and on until each replica has found it again.
func serveThroughOutage(t *testing.T, s *stack, containers map[string]string, read func() error) {
	since := time.Unix(0, 0)
	awaitLogged := func(text string) {
		for name, id := range containers {
			must.Eventually(t, name+" logs "+text, func() bool {
				log, err := exec.Command("docker", "logs", "--since", since.Format(time.RFC3339Nano), id).CombinedOutput()
				must.OK(t, err)
				return strings.Contains(string(log), text)
			})
		}
	}
	awaitLogged("the witnesses are in force")
	ctx, cancel := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer cancel()
	var reads atomic.Int64
	repeat(ctx, t, &load, &reads, read)
	since = time.Now()
	s.compose("stop", "postgres")
	awaitLogged("serving on the witnesses' vouches")
	then := reads.Load()
	must.Eventually(t, "reads succeed on vouches", func() bool { return t.Failed() || reads.Load() > then+100 })
	s.compose("start", "postgres")
	awaitLogged("back in touch with Postgres")
}

// repeat makes a request until ctx ends or it fails, which fails the test.
func repeat(ctx context.Context, t *testing.T, load *sync.WaitGroup, count *atomic.Int64, request func() error) {
	load.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			if err := request(); err != nil {
				t.Error(err)
				return
			}
			count.Add(1)
		}
	})
}

func awaitAnswers(t *testing.T, endpoint string, key aws.Credentials) {
	t.Helper()
	for _, name := range replicas {
		awaitInRotation(t, endpoint, name)
	}
	streak := 0
	must.Eventually(t, "the new fleet answers", func() bool {
		if streak++; read(t.Context(), endpoint, key) != nil {
			streak = 0
		}
		return streak > 3*len(replicas)
	})
}

func read(ctx context.Context, endpoint string, key aws.Credentials) error {
	question, err := client.Signed(ctx, key, "orders:Get", "*")
	if err != nil {
		return err
	}
	status, reply, err := client.Client{Endpoint: endpoint}.Authorize(ctx, question)
	if err == nil && status != http.StatusOK {
		err = fmt.Errorf("a read got %d: %s", status, reply.Reason)
	}
	return err
}

func awaitInRotation(t *testing.T, endpoint, replica string) {
	t.Helper()
	must.Eventually(t, "the balancer uses "+replica, func() bool {
		response, err := http.Get(endpoint + "/readyz")
		if err != nil {
			return false
		}
		response.Body.Close()
		return response.StatusCode == http.StatusOK && response.Header.Get("Lockstep-Replica") == replica
	})
}
