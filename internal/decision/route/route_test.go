package route_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const arn = "arn:aws:shop:::"

func TestBadTablesNameTheRoute(t *testing.T) {
	type rule = route.Rule
	for cause, bad := range map[string]rule{
		"match is required":      {Public: true},
		"bad wildcard":           {Match: "/a/{b", Public: true},
		"write {id}":             {Match: "/a/{id}", Action: "a:B", Resource: arn + "a/:id"},
		"write {name}":           {Match: "/a/{name}", Action: "a:B", Resource: arn + "a/${name}"},
		"lower case":             {Match: "Shop.test/a", Public: true},
		"without a port":         {Match: "shop.test:80/a", Public: true},
		"can match nothing":      {Match: "/a/../b", Public: true},
		`overlaps route 1 ("GET`: {Match: "/{kind}/7", Public: true},
		"exactly one of public":  {Match: "/a"},
		"needs exactly one":      {Match: "/a", Public: true, AnyPermission: []string{"x"}},
		"must not be empty":      {Match: "/a", AllPermissions: []string{}},
		"set together":           {Match: "/a", Action: "a:B"},
		"must be set together":   {Match: "/a", Public: true, Resource: "*"},
		"service:Name":           {Match: "/a", Action: "a:*", Resource: "*"},
		"* or an ARN":            {Match: "/a/{id}", Action: "a:B", Resource: "{id}"},
		"{ID}, which is not":     {Match: "/a/{id}", Action: "a:B", Resource: arn + "{ID}"},
		"{$}, which is not":      {Match: "/a/{$}", Action: "a:B", Resource: arn + "{$}"},
		"braces do not pair up":  {Match: "/a/{id}", Action: "a:B", Resource: arn + "{id"},
		"is more specific":       {Match: "GET /orders/{other}", Public: true},
	} {
		_, err := route.Compile([]rule{{Match: "GET /orders/{id}", Public: true}, bad})
		if err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), `route 2 ("`+bad.Match) {
			t.Errorf("%+v: got %v, want %q", bad, err, cause)
		}
	}
}

// find returns the resource for a request such as "GET host /path", or the error.
func find(t testing.TB, request string, header http.Header) (string, error) {
	table, err := route.Compile([]route.Rule{
		{Match: "/", Action: "a:B", Resource: "*"},
		{Match: "admin.test/", Action: "a:B", Resource: arn + "admin"},
		{Match: "GET /orders/{id}/lines/{line}", Action: "a:B", Resource: arn + "{line}/of/{id}"},
		{Match: "GET /orders/{id}", Action: "a:B", Resource: arn + "order/{id}"},
		{Match: "/files/{path...}", Action: "a:B", Resource: arn + "file/{path}"},
	})
	must.OK(t, err)
	parts := strings.SplitN(request, " ", 3)
	u, err := url.ParseRequestURI(parts[2])
	if err != nil {
		return "", err
	}
	found, err := table.Find(route.Request{HTTP: &http.Request{Method: parts[0], Host: parts[1], URL: u, Header: header}, Host: parts[1]})
	if err != nil {
		return "", err
	}
	resource, err := found[len(found)-1].ResourceFor(u.Path)
	return strings.TrimPrefix(resource, arn), err
}

var (
	matched = map[string]string{
		"GET h /orders/7?x=../y":     "order/7",
		"HEAD h /%6frders/a%20b":     "order/a b",
		"GET h /orders/100%25":       "order/100%",
		"GET h /orders/${x}":         "order/${x}",
		"GET h /orders/7/lines/2":    "2/of/7",
		"POST h /orders/7":           "*",
		"PUT h /files/a/.b/c..":      "file/a/.b/c..",
		"GET ADMIN.test.:8443 /page": "admin",
	}
	refused = map[string]string{
		"GET h /files":             "no route",
		"GET  /page":               "host",
		"get h /orders/7":          "method",
		"TRACE h /":                "method",
		"OPTIONS h *":              "slash",
		"GET h /a/../orders/7":     "'..'",
		"GET h /a/%2e%2E/orders/7": "'..'",
		"GET h /a/..%3b/orders/7":  "'..'",
		"GET h /orders/7/.":        "'..'",
		"GET h //orders/7":         "empty segment",
		"GET h /orders%2F7":        "encoded slash",
		"GET h /orders%2f7/|":      "encoded slash",
		"GET h /orders/é":          "outside ASCII",
		"GET a,admin.test /":       "host",
		"GET admin.test:1:2 /":     "host",
		"GET x@admin.test /":       "host",
		"GET h /a/%252e%252e/b":    "twice",
		"GET h /orders;x/7":        "semicolon",
		"GET h /orders/7#x":        "'#'",
		"GET h /orders%5c7":        "backslash",
		"GET h /orders/7%00":       "control",
		"GET h /a/%c0%ae":          "UTF-8",
		"GET h /orders/*":          "path value",
		"GET h /orders/%3F":        "path value",
		"GET h /files/a/b%3Ac":     "path value",
	}
)

func TestFind(t *testing.T) {
	for request, want := range matched {
		if got, err := find(t, request, nil); got != want {
			t.Errorf("%s: got %q, %v; want %q", request, got, err, want)
		}
	}
	for request, cause := range refused {
		if got, err := find(t, request, nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %q, %v; want an error about %s", request, got, err, cause)
		}
	}
	if _, err := find(t, "GET h /"+strings.Repeat("a", 9000), nil); err == nil {
		t.Error("a huge path was accepted")
	}
	for _, name := range []string{"X-Original-Url", "X_rewrite_url", "X.original~url"} {
		if _, err := find(t, "POST h /orders/7", http.Header{name: {"GET"}}); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestPermits(t *testing.T) {
	all, either := route.Rule{AllPermissions: []string{"a", "b"}}, route.Rule{AnyPermission: []string{"a", "b"}}
	for held, want := range map[string][2]bool{"": {false, false}, "b": {false, true}, "b c a": {true, true}, "A *": {false, false}} {
		if got := [2]bool{all.Permits(strings.Fields(held)), either.Permits(strings.Fields(held))}; got != want {
			t.Errorf("holding %q: all, any = %v", held, got)
		}
	}
}
