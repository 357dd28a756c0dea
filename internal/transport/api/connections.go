package api

import (
	"html/template"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Connect begins a connection's flow. It is no JSON route because it needs the request's host.
func Connect(e *edge.Edge, s *connections.Service) http.HandlerFunc {
	return Reply(e, http.StatusOK, func(w http.ResponseWriter, r *http.Request) (connections.Consent, error) {
		caller, _, err := e.Authenticate(r, "")
		if err == nil {
			err = refuseCrossSite(r)
		}
		if err != nil {
			return connections.Consent{}, err
		}
		ref := connections.Ref{Kind: r.PathValue("kind"), Name: r.PathValue("name")}
		return s.Connect(edge.Traced(r), caller, connections.ConnectRequest{Ref: ref, BaseURL: e.BaseURL(r)})
	})
}

// Callback ends a connection's flow, and tells the browser so.
func Callback(e *edge.Edge, s *connections.Service) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Referrer-Policy", "no-referrer") // the URL holds the code
		ref, err := s.Callback(edge.Traced(r), r.URL.Query())
		if err != nil {
			e.Fail(w, r, err)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = connectedPage.Execute(w, ref) // The browser has gone.
	}
}

var connectedPage = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Connected · Lockstep</title>
<h1>Connected</h1>
<p>Every replica now has a token for <code>{{.}}</code>.</p>
<p>Close this tab, or <a href="/console/connections">see the connections</a>.</p>
</html>
`))
