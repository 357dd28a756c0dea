package frontend

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// The trigger refuses as a migration does beside an older replica. The compat suite
// uses real ones.
func TestAReplicaWaitsUnreadyForAnOlderOne(t *testing.T) {
	t.Parallel()
	cfg := config.Default()
	cfg.DatabaseURL, cfg.MasterKey, cfg.Listen = pgtest.Database(t), seal.GenerateKey(), program.FreeAddress(t)
	cfg.Auth.Cache.Fanout.Lease = 15
	superuser := pgtest.Pool(t, pgtest.Superuser(t, cfg.DatabaseURL))
	pgtest.Exec(t, superuser, `
		CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'stop elder' USING ERRCODE = 'LS001'; END $$;
		CREATE EVENT TRIGGER refuse ON ddl_command_start EXECUTE FUNCTION refuse()`)
	fleettest.Shell{"LOCKSTEP_DATABASE_URL": cfg.DatabaseURL}.Expect(t, "migrate", "", 1, "stop elder")

	ctx, cancel := context.WithCancel(t.Context())
	var starting errgroup.Group
	var replica *server.Server
	logs := logtest.New(t, "the replica")
	starting.Go(func() (err error) {
		replica, err = server.Start(ctx, cfg, logs.Logger())
		return err
	})
	defer func() {
		cancel()
		if starting.Wait() == nil {
			replica.Shutdown()
		}
	}()
	must.Eventually(t, "the log names the older replica", func() bool { return strings.Contains(logs.String(), "stop elder") })
	c := client.Client{Endpoint: "http://" + cfg.Listen}
	fleettest.Send(t, c, http.StatusOK, "GET /healthz", "")
	fleettest.Send(t, c, http.StatusServiceUnavailable, "GET /readyz", "", "WaitingToUpgrade", "stop elder")
	fleettest.Send(t, c, http.StatusServiceUnavailable, "POST /v1/authorize", "{}", "WaitingToUpgrade")

	pgtest.Exec(t, superuser, `DROP EVENT TRIGGER refuse`)
	must.OK(t, starting.Wait())
	fleettest.Send(t, c, http.StatusOK, "GET /readyz", "")
}
