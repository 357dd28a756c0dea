package catalog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const urlShape = "postgres://user:password@host:5432/database"

var (
	// A password that holds / or @ can leave a URL that parses, with part of the
	// password as its host or database, where an error or a resolver would see it.
	splitPassword = regexp.MustCompile(`^postgres(ql)?://[^/@:]*:([^/@]*@[^/?]*@|[^?]*/[^?]*@[^?]*[/:])`)
	oddPassword   = regexp.MustCompile(`^postgres(ql)?://[^/@:]*:.*[/% ].*@`)
	// pgx may take these for key=value pairs, and connect to its default server: a URL
	// of another scheme that has a query, and one that follows a variable's name.
	misplacedURL = regexp.MustCompile(`^([^=\s]*|(export )?[A-Z_]+=\S*)://`)
	postgresURL  = regexp.MustCompile(`^postgres(ql)?://`)
	// badOption finds the option that pgx's error is about.
	badOption = regexp.MustCompile(`sslmode|sslcertmode|connect_timeout|target_session_attrs|channel_binding|require_auth|pool_[a-z_]+|default_query_exec_mode|invalid port`)

	errPassword = errors.New("has a password with a character that a URL must escape: write / as %2F, @ as %40, % as %25 and a space as %20, or give the password in PGPASSWORD")
)

// ParseURL parses a database URL. Its errors follow the name of the setting, and
// quote nothing of the URL, since pgx can miss the password in a malformed one.
func ParseURL(url string) (*pgxpool.Config, error) {
	switch {
	case strings.HasPrefix(url, `"`) || strings.HasPrefix(url, "'"):
		return nil, errors.New("begins with a quotation mark; take the quotes out of its value")
	case postgresURL.MatchString(url) && strings.Contains(url, "\n"):
		return nil, errors.New("has more than one line; keep only the URL")
	case splitPassword.MatchString(url):
		return nil, errPassword
	}
	cfg, err := pgxpool.ParseConfig(url)
	if err == nil && (postgresURL.MatchString(url) || !misplacedURL.MatchString(url)) {
		return cfg, nil
	}
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("names a file that cannot be read: %w", file)
	}
	if oddPassword.MatchString(url) {
		return nil, errPassword
	}
	if err != nil {
		_, cause, _ := strings.Cut(err.Error(), "`: ")
		if option := badOption.FindString(cause); option != "" {
			return nil, fmt.Errorf("has an invalid %s", strings.TrimPrefix(option, "invalid "))
		}
	}
	return nil, errors.New("is not a Postgres URL; it should look like " + urlShape)
}

// ExplainPrivilege names the cause of an error at start-up, if that is a role that
// does not own its database.
func ExplainPrivilege(err error) error {
	if hasState(err, "42501") {
		return fmt.Errorf("the user in database_url lacks a privilege; it should own the database and Lockstep's schemas: %w", err)
	}
	return err
}

// explainConnect puts first the one of a connection's attempts that tells most.
// pgx lists them all, beginning with any that failed only for want of TLS.
func explainConnect(err error) error {
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	switch {
	case !refused && errors.Is(err, pgconn.ErrReadOnlyConnection):
		return fmt.Errorf("cannot reach a Postgres primary, only a standby or a read-only server: %w", err)
	case !refused:
		return fmt.Errorf("cannot reach a Postgres primary: %w", err)
	}
	cause := map[string]string{
		"28P01": "Postgres refused the user or password in database_url",
		"28000": "Postgres does not admit the user in database_url",
		"3D000": "the database in database_url does not exist; create it first",
	}[refusal.Code]
	return fmt.Errorf("%s: %w", cmp.Or(cause, "Postgres refused the connection"), refusal)
}
