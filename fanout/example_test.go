package fanout_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

// A cache over a table of your own, which stays right on every replica whoever
// writes to the table. DATABASE_URL names an empty database.
func Example() {
	ctx := context.Background()
	pool := must(pgxpool.New(ctx, os.Getenv("DATABASE_URL")))
	defer pool.Close()
	must(pool.Exec(ctx, `CREATE TABLE prices (sku text PRIMARY KEY, cents int); INSERT INTO prices VALUES ('tea', 300)`))

	check(migrations.Coherence(ctx, pool))
	must(pool.Exec(ctx, `SELECT lockstep.watch('prices', 'price:{sku}')`))
	node := must(fanout.Start(ctx, pool, fanout.Config{}))
	defer node.Close()
	prices := must(cache.New(cache.Config[string, int]{
		Name:   "prices",
		Domain: node.Domain(),
		Tags:   func(sku string) []string { return []string{"price:" + sku} },
		Load: func(ctx context.Context, sku string, _ *cache.Entry) (cents int, err error) {
			err = pool.QueryRow(ctx, `SELECT cents FROM prices WHERE sku = $1`, sku).Scan(&cents)
			if errors.Is(err, pgx.ErrNoRows) {
				err = cache.ErrNotFound
			}
			return cents, err
		},
	}))
	defer prices.Close()

	fmt.Println(must(prices.Get(ctx, "tea")))
	must(pool.Exec(ctx, `UPDATE prices SET cents = 350 WHERE sku = 'tea'`))
	check(node.Confirm(ctx)) // from here on, no replica answers 300
	fmt.Println(must(prices.Get(ctx, "tea")))
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
