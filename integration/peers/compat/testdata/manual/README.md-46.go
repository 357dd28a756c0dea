package manual_test

import (
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout"
)

func Example() {
	psql(`CREATE TABLE prices (sku text PRIMARY KEY, cents int); INSERT INTO prices VALUES ('tea', 300)`)
	node := startNode()
	defer node.Close()
	prices := try(fanout.CacheTable(ctx, node, fanout.Table[string, int]{
		Name: "prices", Key: []string{"sku"}, Columns: []string{"cents"}, Scan: pgx.RowTo[int],
	}))
	fmt.Println(try(prices.Get(ctx, "tea")))
	psql(`// SAMPLE`)
	fmt.Println(try(prices.Get(ctx, "tea")))
	// Output:
	// 300
	// 350
}
