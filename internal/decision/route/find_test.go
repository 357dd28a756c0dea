package route_test

import (
	"bufio"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func guardedTable(t *testing.T, matches ...string) *route.Table {
	var rules []route.Rule
	for _, match := range matches {
		rules = append(rules, route.Rule{Match: match, Authenticated: true})
	}
	table, err := route.Compile(rules)
	must.OK(t, err)
	return table
}

// parse reads a request from its method and target, and then its headers on further lines.
func parse(t *testing.T, text string) *http.Request {
	line, headers, _ := strings.Cut(text, "\n")
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(line + " HTTP/1.1\n" + headers + "\n\n")))
	must.OK(t, err)
	return r
}

func expectRoutes(t *testing.T, table *route.Table, hostHidden bool, cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		r := parse(t, text)
		found, err := table.Find(route.Request{HTTP: r, Host: r.Host, HostHidden: hostHidden})
		var matches []string
		for _, one := range found {
			matches = append(matches, one.Match)
		}
		slices.Sort(matches)
		if got := strings.Join(matches, ", "); got != want || (err != nil) != (want == "") {
			t.Errorf("%q needs %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestCaseAndAFinalSlashAreFolded(t *testing.T) {
	table := guardedTable(t, "/", "/admin/", "/admin/login", "GET /report", "/files", "/files/{path...}", "/both", "/both/{$}", "/Keys/{id}")
	expectRoutes(t, table, false, map[string]string{
		"GET /other/":           "/",
		"GET /administer":       "/",
		"GET /admin/login":      "/admin/login",
		"GET /ADMIN/secret":     "/, /admin/",
		"GET /ADMIN":            "/, /admin/",
		"GET /adm%C4%B1n/x":     "/, /admin/",
		"GET /ADMIN/login/":     "/, /admin/, /admin/login",
		"GET /report":           "GET /report",
		"HEAD /report/":         "/, GET /report",
		"PUT /report/":          "/, GET /report",
		"GET /files":            "/files",
		"GET /files/":           "/files, /files/{path...}",
		"GET /both":             "/both, /both/{$}",
		"GET /%E2%84%AAeys/7/":  "/, /Keys/{id}",
		"GET /keys/7/something": "/",
	})
	expectRoutes(t, guardedTable(t, "GET /health", "/{bucket}/{key...}"), false, map[string]string{"GET /health": "GET /health"})
}

func TestHostsCountOnlyIfTheServiceIsTold(t *testing.T) {
	table := guardedTable(t, "/", "/health", "admin.test/", "www.test/", "api.test/v1/")
	expectRoutes(t, table, false, map[string]string{
		"GET /x\nHost: x":             "/",
		"GET /x\nHost: www.test:8000": "www.test/",
		"GET /x\nHost: WWW.test":      "/, www.test/",
		"GET /x\nHost: www.test.":     "/, www.test/",
		"GET /V1/x\nHost: api.test":   "/, api.test/v1/",
	})
	expectRoutes(t, table, true, map[string]string{
		"GET /x\nHost: x":           "/, admin.test/, www.test/",
		"GET /x\nHost: www.test":    "/, admin.test/, www.test/",
		"GET /health\nHost: x":      "/health",
		"GET /v1/x\nHost: api.test": "api.test/v1/",
	})
}

func TestAGuardedGetAlsoGuardsTheMethodsThatFallToACatchAll(t *testing.T) {
	table, err := route.Compile([]route.Rule{
		{Match: "/", Public: true}, {Match: "GET /report", Authenticated: true}, {Match: "PUT /report", Public: true},
		{Match: "DELETE /note", Authenticated: true},
		{Match: "/orders/", AnyPermission: []string{"write"}}, {Match: "GET /orders/{id}", AnyPermission: []string{"read"}},
		{Match: "/docs/", Public: true}, {Match: "GET /docs/secret/", Authenticated: true}, {Match: "GET /docs/secret/index", Public: true},
	})
	must.OK(t, err)
	expectRoutes(t, table, false, map[string]string{
		"POST /report":        "/, GET /report",
		"ANYTHING /Report":    "/, GET /report",
		"PUT /report":         "PUT /report",
		"GET /note":           "/",
		"PUT /orders/7":       "/orders/",
		"POST /docs/secret/x": "/docs/, GET /docs/secret/",
	})
}

func TestAnOverrideMustPassToo(t *testing.T) {
	const post, both = "POST /a", "DELETE /a, POST /a"
	expectRoutes(t, guardedTable(t, "POST /a", "DELETE /a"), false, map[string]string{
		"POST /a?_method=DELETE":                                 both,
		"POST /a?x=1;%5fMETHOD=d%65lete":                         both,
		"POST /a?[_method]=DELETE":                               both,
		"POST /a?_method[]=DELETE":                               both,
		"POST /a?+.method%00%zz=DELETE":                          both,
		"POST /a?_method=POST&_method=DELETE":                    both,
		"POST /a\nX-HTTP-Method-Override: POST, delete":          both,
		"POST /a\nX.HTTP.Method.Override: DELETE":                both,
		"POST /a\nX_Method~Override: DELETE":                     both,
		"POST /a?payment_method=card&_methods=PUT":               post,
		"POST /a?q=_method=DELETE&_method=":                      post,
		"POST /a?_method=PUT":                                    "",
		"POST /a?_method=DELETE%00":                              "",
		"POST /a?" + strings.Repeat("[", 300) + "_method=DELETE": "",
	})
}

// scanBody gives a body to the scanners in pieces, and returns the overrides or "refused".
func scanBody(t *testing.T, headers, body string, piece int) string {
	scanners, err := guardedTable(t, "POST /").Scanners(parse(t, "POST /\nContent-Length: 1\n"+headers))
	if err != nil {
		return "refused"
	}
	var methods []string
	for _, scan := range scanners {
		for passed, come := 0, 0; passed < len(body); {
			n, method, err := scan([]byte(body[passed:come]), come == len(body))
			switch {
			case err != nil:
				return "refused"
			case method != "":
				methods = append(methods, method)
			case n == 0 && come == len(body):
				t.Fatalf("%q is never passed", body[passed:])
			case n == 0:
				come = min(come+piece, len(body))
			}
			passed += n
		}
	}
	return strings.Join(methods, " ")
}

func TestScanners(t *testing.T) {
	const form, multipart, json = "Content-Type: application/x-www-form-urlencoded", "Content-Type: multipart/form-data; boundary=b", "Content-Type: application/json"
	part := func(head, value string) string { return "--b\r\n" + head + "\r\n\r\n" + value + "\r\n" }
	named := func(name, value string) string { return part("Content-Disposition: form-data; name="+name, value) }
	for _, c := range []struct{ headers, body, want string }{
		{form, "a=1&_method=DELETE&b=2", "DELETE"},
		{form + "; charset=UTF-8", "a=" + strings.Repeat("x", 999) + "&%5F%6dethod=put", "put"},
		{form, "a=_method=PUT&_methodical=PUT&%20=1", ""},
		{"", "_method=PUT", "PUT"},
		{"Content-Type: multipart/form-data", "_method=PUT", "PUT"},
		{"Content-Type: text/plain", "_method=PUT", ""},
		{"Content-Type: text/plain\n" + form, "a=1", "refused"},
		{form + "; charset=cp037", "a=1", "refused"},
		{multipart, named("a", "1") + named(`"_method"`, "PUT") + "--b--\r\n", "PUT"},
		{multipart, named(`"[\_method]"`, "PUT") + "--b--", "PUT"},
		{multipart, part("\r\nContent-ID: _method", "PUT") + "--b--", "PUT"},
		{multipart, named(`f; filename="_method.txt"`, "name=\"_method\"\r\n\r\nPUT") + "--b--", ""},
		{multipart, named("_method\n\nPUT", "POST") + "--b--", "refused"},
		{multipart, named("_method\r\nContent-Transfer-Encoding: base64", "UFVU") + "--b--", "refused"},
		{multipart, part("Content-Disposition: form-data; name*=UTF-8''%5Fmethod", "PUT"), "refused"},
		{multipart + "; xboundary=c", "a", "refused"},
		{"Content-Type: multipart/form-data; boundary=----WebKitFormBoundary7", "a", ""},
		{json, `{"a": "\"{", "b": [{}], "\u005fmethod" : "d\u0065lete"}`, "delete"},
		{json, `{"a": {"_method": "PUT"}, "b": "_method", "PUT": 1, "_method": "sum"}`, ""},
		{json, `{"_method": ["DELETE"], "a": ["PUT"]}`, "DELETE"},
		{json + "; charset=UTF-16LE", "{}", "refused"},
		{form + "; x=/json", `{"_method": "PUT", "a": "&_method=DELETE&"}`, "PUT DELETE"},
	} {
		for _, piece := range []int{1, 7, len(c.body)} {
			if got := scanBody(t, c.headers, c.body, piece); got != c.want {
				t.Errorf("%s\n%q in pieces of %d: got %q, want %q", c.headers, c.body, piece, got, c.want)
			}
		}
	}
}
