package manual_test

import (
	"fmt"
)

func Example() {
	check(startNode().Close())
	psql(`// SAMPLE`)
	fmt.Println(startNode().Confirm(ctx))
	// Output: <nil>
}
