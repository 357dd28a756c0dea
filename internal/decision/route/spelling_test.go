package route_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

func load(match string) error {
	_, err := route.Compile([]route.Rule{{Match: match, Authenticated: true}})
	return err
}

func TestAMistakenMatchShowsALineThatLoads(t *testing.T) {
	for match, meant := range map[string]string{
		"/internal/*":           "/internal/",
		"/internal/**":          "/internal/",
		"/internal/.*":          "/internal/",
		"*":                     "/",
		"DELETE /users/:id":     "DELETE /users/{id}",
		"a.test/u/<int:id>/*/x": "a.test/u/{id}/{part}/x",
		"/users/[id]/[...rest]": "/users/{id}/{rest...}",
		"/files/*path":          "/files/{path...}",
		"/files/<path:name>":    "/files/{name...}",
		"/files/{path:.*}":      "/files/{path...}",
		"/files/{proxy+}":       "/files/{proxy...}",
		"/a/:id/b/:id":          "/a/{id}/b/{id2}",
		"/a/:id/b/{id}":         "/a/{id2}/b/{id}",
		"/u/{id:[0-9]+}":        "/u/{id}",
		"/u/{id:[^/]{1,9}}/x":   "/u/{id}/x",
		"ANY /admin/":           "/admin/",
		"ANY /x/*":              "/x/",
		"* /x":                  "/x",
		"delete /x":             "DELETE /x",
		"DELTE /x/:id":          "DELETE /x/{id}",
		"DELETE/x":              "DELETE /x",
		"admin":                 "/admin",
		"admin/x":               "/admin/x",
		"GET admin/*":           "GET /admin/",
		"v1.0/x":                "/v1.0/x",
		".well-known/x":         "/.well-known/x",
		"POST shop.v1.Shop/Get": "POST /shop.v1.Shop/Get",
	} {
		if err := load(match); err == nil || !strings.HasSuffix(err.Error(), fmt.Sprintf("write match = %q", meant)) {
			t.Errorf("%s: got %v, want the line for %q", match, err, meant)
		}
		if err := load(meant); err != nil {
			t.Errorf("the line for %s does not load: %v", match, err)
		}
	}
}

func TestAMatchWhoseMeaningIsUnclearGetsNoLine(t *testing.T) {
	for match, cause := range map[string]string{
		"/admin*":         "one whole segment",
		"ANY /*.php":      "one whole segment",
		"/search?admin=1": "literally",
		"GET /admin ":     "literally",
		"/users/[0-9]+":   "literally",
		"/users/:1":       "wildcard",
		"GET,POST /x":     "one method",
		"GET POST /x":     "one method",
		"WRITE /x":        "one method",
		"GET":             "needs a path",
	} {
		if err := load(match); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "match =") {
			t.Errorf("%s: got %v, want %q", match, err, cause)
		}
	}
}

func TestAnUnusualMatchLoads(t *testing.T) {
	for _, match := range []string{"/v1/things:batch/%2A/~", "/odata/$metadata/{$}", "PROPFIND\t/dav/", "localhost/", "10.0.0.7/", "[::1]/", "a.xn--p1ai/"} {
		if err := load(match); err != nil {
			t.Errorf("%s: %v", match, err)
		}
	}
	expectRoutes(t, guardedTable(t, "/", "orders./x"), false, map[string]string{"GET /x\nHost: orders:80": "orders./x", "GET /x\nHost: other": "/"})
}
