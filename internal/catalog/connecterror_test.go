package catalog_test

import (
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

func TestAMistakeInADatabaseURLIsNamedAndNotQuoted(t *testing.T) {
	for url, want := range map[string]string{
		"postgres://u:ab/hunter2@127.0.0.1:5432/db":                     "/ as %2F",
		"postgres://u:12/hunter2=@127.0.0.1/db":                         "/ as %2F",
		"postgres://u:/hunter2@127.0.0.1:5432":                          "/ as %2F",
		"postgres://u:ab/hunter2@127.0.0.1":                             "/ as %2F",
		"postgres://u:p@hunter2@127.0.0.1/db":                           "@ as %40",
		"postgres://u:p@x/hunter2@127.0.0.1/db":                         "@ as %40",
		"postgres://u:100%hunter2@127.0.0.1/db":                         "% as %25",
		`"postgres://u:hunter2@127.0.0.1/db"`:                           "quotation mark",
		"postgres://u:hunter2@127.0.0.1/db\n# production":               "more than one line",
		"postgres://u:hunter2@127.0.0.1/db?sslmode=required":            "invalid sslmode",
		"postgres://u:hunter2@127.0.0.1/db?pool_max_conns=0":            "invalid pool_max_conns",
		"postgres://u:hunter2@127.0.0.1:543x/db":                        "invalid port",
		"postgres://u:hunter2@127.0.0.1/db?sslrootcert=/no/such/ca.pem": "/no/such/ca.pem",
		"jdbc:postgresql://127.0.0.1/db?password=hunter2":               "not a Postgres URL",
		"DATABASE_URL=postgres://u:hunter2@127.0.0.1/db":                "not a Postgres URL",
	} {
		if _, err := catalog.ParseURL(url); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %s", url, err, want)
		}
	}
	for url, password := range map[string]string{
		"postgres://u:a%2Fb%40c@127.0.0.1:5432,127.0.0.1:5433/db": "a/b@c",
		"postgres://127.0.0.1:5432/db?password=a/b@c/d":           "a/b@c/d",
		"postgres://u:p@127.0.0.1:5432/db@eu":                     "p",
		"host=127.0.0.1\npassword=a://b":                          "a://b",
	} {
		if cfg, err := catalog.ParseURL(url); err != nil || cfg.ConnConfig.Password != password {
			t.Errorf("%q: %v", url, err)
		}
	}
}
