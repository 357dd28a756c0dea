package fanout_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

// A cache of a join over tables of your own, which stays right on every replica
// whoever writes to them. DATABASE_URL names an empty database.
func Example() {
	ctx := context.Background()
	pool := try(pgxpool.New(ctx, os.Getenv("DATABASE_URL")))
	defer pool.Close()
	try(pool.Exec(ctx, `
		CREATE TABLE plans (id text PRIMARY KEY, quota int); INSERT INTO plans VALUES ('free', 300), ('paid', 400);
		CREATE TABLE tenants (id text PRIMARY KEY, plan text); INSERT INTO tenants VALUES ('acme', 'free')`))

	check(migrations.Coherence(ctx, pool))
	node := try(fanout.Start(ctx, pool, fanout.Config{}))
	defer node.Close()
	quotas := try(fanout.CacheQueryRow(ctx, node, fanout.Query[string, int]{
		SQL:  `SELECT p.quota FROM tenants t JOIN plans p ON p.id = t.plan WHERE t.id = $1`,
		Scan: pgx.RowTo[int],
	}))
	fmt.Println(try(quotas.Get(ctx, "acme")))

	check(node.Transact(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `UPDATE plans SET quota = 350 WHERE id = 'free'`)
		return err
	}))
	fmt.Println(try(quotas.Get(ctx, "acme"))) // From here on, no replica answers 300.

	// Any client can do the same in SQL.
	try(pool.Exec(ctx, `UPDATE tenants SET plan = 'paid' WHERE id = 'acme'`))
	try(pool.Exec(ctx, `CALL lockstep.confirm()`))
	fmt.Println(try(quotas.Get(ctx, "acme")))
}

func try[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
