package route_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// FuzzRoutes holds that a request that finds a route has a path with one reading,
// that its values add no wildcard or segment to the resource's ARN, and that the
// table fills the resource as a template does behind net/http's own router.
func FuzzRoutes(f *testing.F) {
	const arn = "arn:aws:files:::"
	f.Add("GET /users/{user}/files/{path...}", arn+"{user}/{path}", "api.test", "/users/a%20b/files/c/d")
	f.Add("api.test/{a}/{$}", arn+"{a}{a}", "API.test.:80", "/x/")
	f.Add("/{rest...}", arn+"{rest...}", "", "/a/%2e%2e/b%3a")
	f.Add("/", "*", "[::1]", "/a;b")
	f.Fuzz(func(t *testing.T, match, resource, host, target string) {
		table, err := route.Compile([]route.Rule{{Match: match, Action: "files:Get", Resource: resource}})
		if err != nil {
			return
		}
		r := &http.Request{Method: http.MethodGet, Host: host, RequestURI: target}
		if r.URL, err = url.ParseRequestURI(target); err != nil {
			return
		}
		found, err := table.Find(route.Request{HTTP: r, Host: host})
		if err != nil {
			return
		}
		if p := r.URL.Path; p != "/" && path.Clean(p) != strings.TrimSuffix(p, "/") || strings.Count(p, "/") != strings.Count(r.URL.EscapedPath(), "/") {
			t.Fatalf("%q has another reading, and found %q", target, match)
		}
		got, err := found[0].ResourceFor(r.URL.Path)
		if err != nil {
			return
		}
		for _, reserved := range []string{":", "*", "?"} {
			if strings.Count(got, reserved) != strings.Count(resource, reserved) {
				t.Errorf("%q made %q of %q", target, got, resource)
			}
		}
		template, err := route.NewTemplate("files:Get", resource)
		if err != nil {
			t.Fatalf("a route takes %q, but a template: %v", resource, err)
		}
		mux := http.NewServeMux()
		mux.HandleFunc(match, func(_ http.ResponseWriter, r *http.Request) {
			if want, _, err := template.Resource(r); err == nil && want != got {
				t.Errorf("%q on %q: the table gives %q, and the router %q", target, match, got, want)
			}
		})
		mux.ServeHTTP(httptest.NewRecorder(), r)
	})
}
