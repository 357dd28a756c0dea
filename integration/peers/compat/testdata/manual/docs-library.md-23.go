package manual_test

import (
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
)

func Example() {
	psql(`CREATE TABLE prices (shop int, sku text, cents int, currency text, PRIMARY KEY (shop, sku))
		INSERT INTO prices VALUES (1, 'tea', 300, 'EUR')`)
	node := startNode()
	defer node.Close()
	// SAMPLE

	check(err)
	_, err = prices.Get(ctx, key{2, "tea"})
	fmt.Println(one, many, errors.Is(err, cache.ErrNotFound))
	// Output: {300 EUR} map[{1 tea}:{300 EUR}] true
}
