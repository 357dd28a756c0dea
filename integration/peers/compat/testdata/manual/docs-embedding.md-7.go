package manual_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/lockstep-cache/lockstep"
)

func serve(mux *http.ServeMux, url, key string) error {
	// SAMPLE

	r, w := httptest.NewRequest("GET", "/rules/7", nil), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer "+os.Getenv("TOKEN"))
	mux.ServeHTTP(w, r)
	fmt.Print(w.Body)
	return nil
}

func Example() {
	check(serve(http.NewServeMux(), os.Getenv("LOCKSTEP_DATABASE_URL"), os.Getenv("LOCKSTEP_MASTER_KEY")))
	// Output: hello, timer
}
