package lockstep_test

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// An example has no testing.T with which to start a fleet.
func TestExample(t *testing.T) {
	fleet := fleettest.Start(t, fleettest.Options{Replicas: 1})
	reply := fleettest.Send(t, fleet.Replicas[0].Operator, http.StatusCreated, "POST /service-accounts", `{"name": "timer", "scope": "sensor"}`)
	t.Setenv("TOKEN", must.Decode[tokens.Issued](t, reply).Token)
	t.Setenv("LOCKSTEP_DATABASE_URL", fleet.DatabaseURL)
	t.Setenv("LOCKSTEP_MASTER_KEY", fleet.MasterKey)
	t.Setenv("LOCKSTEP_AUTH_CACHE_LOAD_TIMEOUT_SECONDS", "6")

	out, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	must.OK(t, err)
	defer out.Close()
	stdout := os.Stdout
	os.Stdout = out
	Example()
	os.Stdout = stdout
	must.Equal(t, "the output", must.Read(t, out.Name()), "timer reads rule 7\nGET 200\nDELETE 403\nGET 401\n")
}

func TestDependencies(t *testing.T) {
	unwanted := regexp.MustCompile(`/lockstep/internal/(cli|dev|testkit|server$|server/telemetry|operation|decision/dynamodb|` +
		`transport/(api|awsapi|console|gateway))|` +
		`cobra|prometheus|grpc|otel/(exporters|sdk)|github.com/aws/`)
	deps := program.Output(t, exec.Command("go", "list", "-deps", "."))
	must.Contain(t, deps, "/internal/server/member\n")
	for _, path := range strings.Fields(deps) {
		if unwanted.MatchString(path) {
			t.Errorf("a service that embeds the frontend links %s", path)
		}
	}
}

func TestRequireRefusesAMalformedRoute(t *testing.T) {
	for _, c := range [][3]string{
		{"orders", "*", "service:Name"}, {"orders:*", "*", "service:Name"}, {"orders:Get", "", "required"},
		{"orders:Get", "order/{id}", "an ARN"}, {"orders:Get", "arn:aws:orders:::order/{id", "braces"}, {"orders:Get", "arn:aws:orders:::{}", "{}"},
	} {
		func() {
			defer func() {
				message, _ := recover().(string)
				must.Contain(t, message, c[2])
			}()
			new(lockstep.Frontend).Require(c[0], c[1])
		}()
	}
}
