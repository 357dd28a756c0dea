package manual_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

func Example() {
	check(migrations.Coherence(ctx, pool))
	mux := http.NewServeMux()
	a, b, c := httptest.NewServer(mux).URL, httptest.NewServer(http.NotFoundHandler()).URL, httptest.NewServer(http.NotFoundHandler()).URL
	// SAMPLE

	check(err)
	defer node.Close()
	fmt.Println(node.Confirm(ctx), node.ConfirmPromptly(ctx), node.CutOff())
	// Output: <nil> <nil> false
}
