//go:build unix

package compat

import (
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

// keepsWatchesAndGrants upgrades what a user of the released library made, as its manual says.
func (u upgrade) keepsWatchesAndGrants(t *testing.T) {
	db := install(t, u.released)
	url, suffix := db.url, strings.ToLower(rand.Text())
	node, member, writer := "node_"+suffix, "member_"+suffix, "writer_"+suffix
	admin := pgtest.Pool(t, pgtest.Superuser(t, url))
	pgtest.Exec(t, admin, `CREATE ROLE `+node+` LOGIN PASSWORD 'node'; CREATE ROLE `+member+` IN ROLE `+db.pool.Config().ConnConfig.User)
	pgtest.Exec(t, db.pool, `
		GRANT USAGE ON SCHEMA lockstep TO `+node+`; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA lockstep TO `+node+`;
		CREATE TABLE t (id int) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
		CREATE TABLE parent ("Odd ""id""" int); CREATE TABLE child () INHERITS (parent);
		SELECT lockstep.watch('parent', '100%''s:{Odd "id"}', 'parent')`)
	pgtest.Exec(t, admin, `SET LOCAL ROLE `+member+`; SELECT lockstep.watch('t', 't:{id}')`)

	pgtest.Exec(t, admin, `CREATE ROLE `+writer+` LOGIN PASSWORD 'writer'; GRANT USAGE ON SCHEMA lockstep TO `+writer+`;
		GRANT EXECUTE ON FUNCTION lockstep.invalidate TO `+writer+`; GRANT INSERT ON t TO `+writer)
	want := []string{"100%'s:3", "appended", "parent", "t:1", "t:2"}
	if u.format >= 2 { // The first watch is as fanout.CacheTable makes it.
		pgtest.Exec(t, db.pool, `SELECT lockstep.watch_as('key', 'parent', 'hashed:{hash{Odd "id"}}'), lockstep.watch_as('other', 't', 'other')`)
		pgtest.Exec(t, db.pool, `INSERT INTO child VALUES (3)`)
		want = append(want, "other", pgtest.Value[string](t, db.pool, `SELECT tag FROM lockstep.log WHERE tag LIKE 'hashed:%'`))
	}

	must.OK(t, migrations.Coherence(t.Context(), db.pool))
	pgtest.Exec(t, admin, `DROP ROLE `+member)
	before, err := backstop.Read(t.Context(), db.pool, backstop.Cursor{}, 0)
	must.OK(t, err)
	pgtest.Exec(t, db.pool, `INSERT INTO low VALUES (1); INSERT INTO child VALUES (3)`)
	asWriter := pgtest.Pool(t, url+"&user="+writer+"&password=writer")
	pgtest.Exec(t, asWriter, `INSERT INTO t VALUES (2); SELECT lockstep.invalidate('appended')`)
	batch, err := backstop.Read(t.Context(), db.pool, before.Cursor, 100)
	must.OK(t, err)
	must.Equal(t, "tags", strings.Join(slices.Compact(slices.Sorted(slices.Values(batch.Tags))), " "), strings.Join(slices.Sorted(slices.Values(want)), " "))

	pool, urls := pgtest.Pool(t, url+"&user="+node+"&password=node"), []string{"http://a.invalid", "http://b.invalid", "http://c.invalid"}
	var last *fanout.Node
	for _, address := range urls[:2] {
		last, err = fanout.Start(t.Context(), pool, fanout.Config{Address: address, Witnesses: &fanout.Witnesses{URLs: urls, Transport: nowhere{}}})
		must.OK(t, err)
		defer last.Close()
	}
	must.OK(t, last.Confirm(t.Context()))
	pgtest.Exec(t, asWriter, `CALL lockstep.confirm()`)
	must.Eventually(t, "the node has its grace", func() bool { return last.Status().Quorum.GraceLeft > 0 })
	must.Equal(t, "lost watches", last.Status().LostWatches, "")
}

type nowhere struct{}

func (nowhere) RoundTrip(*http.Request) (*http.Response, error) { return nil, errors.New("no route") }
