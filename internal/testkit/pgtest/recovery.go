package pgtest

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// Copy is a copy of a server's files, taken while it was shut down.
type Copy struct{ dir string }

// ColdCopy stops the server, copies its files and starts it again.
func (s *Server) ColdCopy(t testing.TB) Copy {
	t.Helper()
	c := Copy{dir: s.node.dataDir + "-copy-" + rand.Text()}
	s.Stop(t)
	s.run(t, nil, "cp", "-Rp", s.node.dataDir, c.dir)
	s.Start(t)
	return c
}

// RestoreCopy stops the server, puts the copy in place of its files and starts
// it again. Transaction ids rewind; unlogged tables come back as they were.
func (s *Server) RestoreCopy(t testing.TB, c Copy) {
	t.Helper()
	s.Kill(t)
	s.run(t, nil, "rm", "-rf", s.node.dataDir)
	s.run(t, nil, "cp", "-Rp", c.dir, s.node.dataDir)
	s.Start(t)
}

// Dump is the output of pg_dump for one database.
type Dump []byte

// Dump dumps the database that databaseURL names.
func (s *Server) Dump(t testing.TB, databaseURL string) Dump {
	t.Helper()
	return s.run(t, nil, "pg_dump", s.clientArgs(ownerRole, "--format=custom", "--compress=0", databaseName(t, databaseURL))...)
}

// Schema returns the SQL that pg_dump gives for the schema of a database that Database made.
func Schema(t testing.TB, databaseURL string) string {
	t.Helper()
	s := sharedServer(t)
	dump := s.run(t, nil, "pg_dump", s.clientArgs(ownerRole, "--schema-only", databaseName(t, databaseURL))...)
	return restrictLine.ReplaceAllString(string(dump), "")
}

// restrictLine matches the psql commands to which pg_dump gives a random key.
var restrictLine = regexp.MustCompile(`(?m)^\\(un)?restrict .*$`)

// RestoreDump replaces the database that databaseURL names with a new one made
// from the dump, which may come from another server. The old database's sessions
// end, and no client sees the new one half restored.
func (s *Server) RestoreDump(t testing.TB, databaseURL string, d Dump) {
	t.Helper()
	name, staging := pgx.Identifier{databaseName(t, databaseURL)}.Sanitize(), s.createDatabase(t)
	s.run(t, bytes.NewReader(d), "pg_restore", s.clientArgs(ownerRole, "--single-transaction", "--dbname", staging)...)
	s.exec(t, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)")
	s.exec(t, "ALTER DATABASE "+staging+" RENAME TO "+name)
}

// Restore runs pg_restore as a superuser on a live database, whose clients see each of its steps.
func (s *Server) Restore(t testing.TB, databaseURL string, d Dump, args ...string) {
	t.Helper()
	s.run(t, bytes.NewReader(d), "pg_restore", s.clientArgs(superRole, append(args, "--dbname", databaseName(t, databaseURL))...)...)
}

// Subscribe has one database of the server receive the later writes to all tables of
// another. The server needs wal_level = logical.
func (s *Server) Subscribe(t testing.TB, subscriberURL, publisherURL string) {
	t.Helper()
	publisher := Pool(t, Superuser(t, publisherURL))
	Exec(t, publisher, `CREATE PUBLICATION everything FOR ALL TABLES`)
	Exec(t, publisher, `SELECT pg_create_logical_replication_slot('everything', 'pgoutput')`) // Within one server, subscribing would wait for itself.
	Exec(t, Pool(t, Superuser(t, subscriberURL)), fmt.Sprintf(
		`CREATE SUBSCRIPTION everything CONNECTION 'host=127.0.0.1 port=%d dbname=%s user=%s' PUBLICATION everything WITH (create_slot = false, copy_data = false)`,
		s.node.port, databaseName(t, publisherURL), superRole))
}

// Standby starts a read-only standby that streams from s asynchronously. It is
// removed with the server that Start returned, which can have three in all.
func (s *Server) Standby(t testing.TB) *Server {
	t.Helper()
	n, err := s.host.add(deadline(t))
	must.OK(t, err)
	standby := &Server{host: s.host, node: n, settings: s.settings}
	standby.Follow(t, s)
	return standby
}

// Follow discards the server's data and starts it, at the same address, as a
// standby of primary. It is how an old primary rejoins after a promotion. The
// two must be related through Standby.
func (s *Server) Follow(t testing.TB, primary *Server) {
	t.Helper()
	s.Kill(t)
	s.run(t, nil, "rm", "-rf", s.node.dataDir)
	s.run(t, nil, "pg_basebackup", primary.clientArgs(superRole, "-D", s.node.dataDir, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")...)
	s.Start(t)
}

// CatchUp waits until the standby has replayed all that primary has written.
func (s *Server) CatchUp(t testing.TB, primary *Server) {
	t.Helper()
	ctx := deadline(t)
	source, standby := primary.connect(ctx, t), s.connect(ctx, t)
	defer source.Close(ctx)
	defer standby.Close(ctx)
	// A commit of our own flushes any asynchronous commits before it.
	_, err := source.Exec(ctx, "SELECT pg_logical_emit_message(true, 'pgtest', '')")
	must.OK(t, err)
	var position string
	must.OK(t, source.QueryRow(ctx, "SELECT pg_current_wal_flush_lsn()::text").Scan(&position))
	for {
		var replayed bool
		must.OK(t, standby.QueryRow(ctx, "SELECT pg_last_wal_replay_lsn() >= $1::pg_lsn", position).Scan(&replayed))
		if replayed {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// Promote makes a standby a primary and waits until it takes writes. Stop the
// old primary first, unless the test is about having two.
func (s *Server) Promote(t testing.TB) {
	t.Helper()
	s.exec(t, "DO $$ BEGIN ASSERT pg_promote(true, 170), 'promotion timed out'; END $$")
}

// MultiHost returns a URL for the database that databaseURL names which lists
// all the servers and settles on the one that takes writes.
func MultiHost(t testing.TB, databaseURL string, servers ...*Server) string {
	t.Helper()
	var addrs []string
	for _, s := range servers {
		addrs = append(addrs, s.Addr())
	}
	u := parse(t, databaseURL)
	u.Host = strings.Join(addrs, ",")
	query := u.Query()
	query.Set("target_session_attrs", "read-write")
	u.RawQuery = query.Encode()
	return u.String()
}

func (s *Server) clientArgs(role string, more ...string) []string {
	return slices.Concat([]string{"-h", "127.0.0.1", "-p", strconv.Itoa(s.node.port), "-U", role}, more)
}

func (s *Server) run(t testing.TB, stdin io.Reader, program string, args ...string) []byte {
	t.Helper()
	out, err := s.host.run(deadline(t), stdin, program, args...)
	must.OK(t, err)
	return out
}
