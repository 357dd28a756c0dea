// Package migrations installs and upgrades Lockstep's Postgres schemas from SQL
// embedded in the binary.
//
// Every function may be called by many processes at once, directly or through a
// transaction-mode pooler. None needs a superuser: the role must be allowed to
// create a schema in the database, or own the schemas already. When there is
// nothing to apply they only read.
//
// All that one call applies is one transaction, so a failure leaves the database
// as it was. A schema that is newer than the binary is refused with [ErrSchema].
//
// # Waiting
//
// A migration that waits for a table would hold up everyone behind it, so it
// gives way after 300 ms and tries again, until its context ends. The sessions in
// its way are named in the log (see [WithLogger]) and in the error. Postgres ends
// a migration whose client has been silent for 3 seconds.
package migrations

import (
	"context"
	"embed"
	"errors"
	"log/slog"

	"github.com/jackc/pgx/v5/pgxpool"
)

//go:embed */*.sql
var files embed.FS

var (
	// ErrSchema is wrapped by the error for a schema that is missing, older than
	// this binary, or newer.
	ErrSchema = errors.New("unusable database schema")

	// ErrOlderReplica is wrapped by the error for an upgrade that has to wait for
	// replicas of an older release. The error names them. Stop them and call again.
	ErrOlderReplica = errors.New("a replica of an older release may still be serving")
)

// Raise a schema's revision with any change to its function files.
var (
	coherence = schema{
		name: "lockstep", files: files, steps: "coherence", revision: 5,
		functions: []string{"epoch", "notify", "log", "durability", "roster", "witnesses", "confirm", "silent", "trigger", "watch", "rows", "ddl"},
	}
	connections = schema{name: "lockstep_credential", files: files, steps: "connections"}
	frontend    = schema{name: "lockstep_iam", files: files, steps: "frontend", revision: 3, functions: []string{"iam", "revocations"}}
)

// A Consent lets [Frontend] go on with an upgrade that it would otherwise refuse.
type Consent string

// AcceptWiderTrust upgrades although AWS's rules let more principals assume a stored role.
const AcceptWiderTrust Consent = "accept_wider_trust"

type loggerKey struct{}

// WithLogger returns a context under which a migration tells log whom it waits
// for. Without one it tells [slog.Default].
func WithLogger(ctx context.Context, log *slog.Logger) context.Context {
	return context.WithValue(ctx, loggerKey{}, log)
}

// Coherence installs the schema lockstep, which is all that the backstop and
// fanout packages need.
func Coherence(ctx context.Context, pool *pgxpool.Pool) error {
	return migrate(ctx, pool, nil, coherence)
}

// Connections installs what [Coherence] does and the schema lockstep_credential,
// which holds OAuth connections.
func Connections(ctx context.Context, pool *pgxpool.Pool) error {
	return migrate(ctx, pool, nil, coherence, connections)
}

// Frontend installs what [Connections] does and the schema lockstep_iam, which
// holds the catalog of the auth frontend.
func Frontend(ctx context.Context, pool *pgxpool.Pool, consents ...Consent) error {
	return migrate(ctx, pool, consents, coherence, connections, frontend)
}

// Check reports whether this binary's frontend can use the database, and changes nothing.
func Check(ctx context.Context, pool *pgxpool.Pool) error {
	conn, err := connect(ctx, pool)
	if err != nil {
		return err
	}
	defer disconnect(conn)
	plans, err := inspect(ctx, conn, []schema{coherence, connections, frontend})
	if err != nil || len(plans) == 0 {
		return err
	}
	return plans[0].outdated()
}
