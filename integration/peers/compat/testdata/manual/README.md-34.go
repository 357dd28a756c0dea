package manual_test

import (
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

func Example() {
	psql(`CREATE TABLE prices (sku text PRIMARY KEY, cents int); INSERT INTO prices VALUES ('tea', 300)`)
	// SAMPLE

	// Output: 300
}
