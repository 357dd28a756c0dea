package manual_test

import (
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout"
)

func Example() {
	psql(`CREATE TABLE limits AS SELECT 1 AS id, 10 AS value; CREATE TABLE grants AS SELECT 1 AS id, 20 AS value`)
	node := startNode()
	defer node.Close()
	table := func(name string) fanout.Table[int, int] {
		return fanout.Table[int, int]{Name: name, Key: []string{"id"}, Columns: []string{"value"}, Scan: pgx.RowTo[int]}
	}
	limits, grants, id := try(fanout.CacheTable(ctx, node, table("limits"))), try(fanout.CacheTable(ctx, node, table("grants"))), 1
	// SAMPLE

	psql("UPDATE limits SET value = 11\nCALL lockstep.confirm()")
	fmt.Println(limit, grant, err, first.Current())
	// Output: 10 20 <nil> false
}
