package frontend

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const (
	rulesFile     = "../../deploy/prometheus-rules.yaml"
	dashboardFile = "../../deploy/grafana-dashboard.json"
)

func TestAlertsDashboardAndManualNameRealMetrics(t *testing.T) {
	t.Parallel()
	// It serves as an OIDC provider's key set and as an OAuth token endpoint.
	provider := webtest.Serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, `{"access_token": "a", "expires_in": 3600,
			"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "k", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}]}`)
	})
	f := fleettest.Start(t, fleettest.Options{Replicas: 1,
		TOML: fmt.Sprintf("[[auth.oidc]]\nissuer = %q\njwks_url = %[1]q\naudience = ['a']\n"+
			"[[gateway]]\nname = 'orders'\n[[gateway.route]]\nmatch = '/'\npublic = true\n"+
			"[auth.cache.fanout]\nwitnesses = ['%[1]s/a', '%[1]s/b', '%[1]s/c']", provider)})
	c := f.Replicas[0].Operator
	fleettest.Send(t, c, http.StatusOK, "PUT /management/connections/crm/main",
		`{"grant": "client_credentials", "client_id": "c", "client_secret": "s", "token_url": "`+provider+`"}`)
	fleettest.Send(t, c, http.StatusOK, "GET /v1/connections/crm/main/token", "")
	fleettest.Send(t, c, http.StatusOK, "GET /v1/forward-auth/envoy/orders/", "")
	f.SQL(t, `TRUNCATE lockstep_iam.resource_tags`)

	names := regexp.MustCompile(`lockstep_[a-z_]*[a-z]\b`).FindAllString(must.Read(t, rulesFile)+must.Read(t, dashboardFile)+must.Read(t, "../../docs/telemetry.md"), -1)
	var scraped string
	for _, name := range names {
		exported := regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[{ ]`)
		must.Eventually(t, name+" is exported", func() bool {
			if !exported.MatchString(scraped) {
				scraped = fleettest.Send(t, c, http.StatusOK, "GET /metrics", "")
			}
			return exported.MatchString(scraped)
		})
	}
}

// The dashboard's queries are checked by making a recording rule of each.
func TestPromtoolAcceptsTheAlertsAndTheDashboardsQueries(t *testing.T) {
	t.Parallel()
	program.Need(t, "promtool")
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(must.Read(t, dashboardFile)), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has %d panels: %v", len(dashboard.Panels), err)
	}
	rules := "groups:\n- name: dashboard\n  rules:\n"
	variables := strings.NewReplacer("$__rate_interval", "5m", "$instance", ".+")
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel%d_%d, expr: %q}\n", i, j, variables.Replace(target.Expr))
		}
	}
	queries := must.Write(t, filepath.Join(t.TempDir(), "queries.yaml"), rules)
	program.Output(t, exec.Command("promtool", "check", "rules", rulesFile, queries))
}
