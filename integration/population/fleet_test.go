package population

import (
	"context"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/population"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A site is a Postgres server, and the binary and settings of the replicas to run on it.
type site struct {
	server    *pgtest.Server
	binary    program.Lockstep
	toml      string
	witnesses bool // whether every replica is one
}

func newSite(b testing.TB, toml string) site {
	return site{toml: toml, binary: program.Build(b, "../.."), server: pgtest.Start(b,
		pgtest.Setting("shared_buffers", "512MB"), pgtest.Setting("shared_preload_libraries", "pg_stat_statements"))}
}

// A database has users, and no replicas but those that a benchmark starts.
type database struct {
	*fleettest.Fleet
	site  site
	users int
	super *pgxpool.Pool
}

func (s site) database(b testing.TB, users int) *database {
	f := fleettest.Start(b, fleettest.Options{Replicas: -1, DatabaseURL: s.server.Database(b)})
	// Without triggers, and so without checks of foreign keys, it fills several times as fast.
	super := pgtest.Pool(b, pgtest.Superuser(b, f.DatabaseURL)+"&session_replication_role=replica")
	_, err := super.Exec(b.Context(), `CREATE EXTENSION pg_stat_statements`)
	must.OK(b, err)
	if users > 0 {
		population.Fill(b, super, f.MasterKey, users)
	}
	return &database{f, s, users, super}
}

// statements counts what replicas have had Postgres execute in this database:
// lookups, pages, the log, leases, upkeep, and BEGIN and COMMIT too. It leaves
// out empty pings, what runs inside functions, and the benchmark's own queries.
func (d *database) statements(ctx context.Context) (n float64, err error) {
	err = d.super.QueryRow(ctx, `
		SELECT coalesce(sum(calls), 0) FROM pg_stat_statements s JOIN pg_database d ON (d.oid, d.datdba) = (s.dbid, s.userid)
		WHERE datname = current_database()`).Scan(&n)
	return n, err
}

// processorSeconds is what the whole server has used. It asks Linux, through
// Postgres, for the times of each process and of the children that have ended.
func (d *database) processorSeconds(b *testing.B) (seconds float64) {
	must.OK(b, d.super.QueryRow(b.Context(), `
		SELECT sum(ticks::bigint) / 100
		FROM (SELECT pid::text FROM pg_stat_activity UNION SELECT split_part(pg_read_file('postmaster.pid'), E'\n', 1)) p,
		     unnest((string_to_array(pg_read_file('/proc/' || pid || '/stat', 0, 4096, true), ' '))[14:17]) ticks`).Scan(&seconds))
	return seconds
}

func (d *database) operator(url string) client.Client {
	return client.Client{Endpoint: url, User: d.AdminUser, Password: d.AdminPassword}
}

// awaitPreload returns the number of entries that the replica had no room for.
func (d *database) awaitPreload(b testing.TB, url string) (leftOut float64) {
	type cluster struct {
		Self struct {
			Caches struct {
				Preloading bool    `json:"preloading"`
				LeftOut    float64 `json:"left_out"`
			} `json:"caches"`
		} `json:"self"`
	}
	must.Within(b, patience, "the preload has ended", func() bool {
		c, err := client.Get[cluster](b.Context(), d.operator(url), "/management/cluster")
		must.OK(b, err)
		leftOut = c.Self.Caches.LeftOut
		return !c.Self.Caches.Preloading
	})
	return leftOut
}

// A fleet is replicas that run as processes.
type fleet struct {
	*database
	urls      []string
	processes []*program.Process
}

// start returns when the replicas are ready, which is before they have preloaded.
func (d *database) start(b testing.TB, replicas int) *fleet {
	f := &fleet{database: d}
	for range replicas {
		f.urls = append(f.urls, "http://"+program.FreeAddress(b))
	}
	binary := d.site.binary.With("LOCKSTEP_DATABASE_URL="+d.DatabaseURL, "LOCKSTEP_MASTER_KEY="+d.MasterKey,
		"LOCKSTEP_CONFIG="+must.Write(b, b.TempDir()+"/lockstep.toml", d.site.toml))
	if d.site.witnesses {
		binary = binary.With("LOCKSTEP_AUTH_CACHE_FANOUT_WITNESSES=" + strings.Join(f.urls, ","))
	}
	for _, url := range f.urls {
		_, p := binary.With("LOCKSTEP_ADVERTISE_URL="+url).ServeAt(b, strings.TrimPrefix(url, "http://"))
		f.processes = append(f.processes, p)
	}
	return f
}

// warmFleet returns three replicas that have preloaded, and have met no user.
func (d *database) warmFleet(b *testing.B) *fleet {
	f := d.start(b, 3)
	for _, url := range f.urls {
		d.awaitPreload(b, url)
	}
	return f
}

func (f *fleet) stop() {
	for _, p := range f.processes {
		p.Stop(syscall.SIGTERM, time.Minute)
	}
}

func (f *fleet) flatOut(b *testing.B, s *script, length time.Duration) tally {
	t, err := load{urls: f.urls, script: s, count: noLimit, time: length}.run(b.Context())
	must.OK(b, err)
	return t
}

// mean averages a metric over the replicas, and adds up its labels.
func (f *fleet) mean(b testing.TB, metric string) (mean float64) {
	for _, url := range f.urls {
		_, text, err := f.operator(url).Send(b.Context(), http.MethodGet, "/metrics", nil)
		must.OK(b, err)
		samples := regexp.MustCompile(`(?m)^`+metric+`(?:\{.*\})? (\S+)$`).FindAllSubmatch(text, -1)
		must.Equal(b, "there is a metric "+metric, len(samples) > 0, true)
		for _, sample := range samples {
			value, err := strconv.ParseFloat(string(sample[1]), 64)
			must.OK(b, err)
			mean += value / float64(len(f.urls))
		}
	}
	return mean
}
