package manual_test

import (
	"context"
	"log"
	"os"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

// What the manual's blocks take for granted.
var (
	ctx  = context.Background()
	pool = try(pgxpool.New(ctx, os.Getenv("DATABASE_URL")))
)

func startNode() *fanout.Node {
	check(migrations.Coherence(ctx, pool))
	return try(fanout.Start(ctx, pool, fanout.Config{}))
}

// psql runs each line in a transaction of its own.
func psql(script string) {
	for line := range strings.Lines(script) {
		try(pool.Exec(ctx, line))
	}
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
