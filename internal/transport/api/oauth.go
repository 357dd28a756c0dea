package api

import (
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// maxForm is enough for the longest token, and for the parameters that are ignored.
const maxForm = jwt.MaxBytes + 4<<10

// Introspect serves RFC 7662.
func Introspect(e *edge.Edge, s *tokens.Service) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var (
			token string
			out   tokens.Introspection
		)
		caller, body, err := e.Authenticate(r, "")
		if err == nil {
			token, err = formValue(body, "token")
		}
		if err == nil {
			out, err = s.Introspect(r.Context(), caller, token)
		}
		if err != nil {
			failOAuth(w, e.Explain(w, r, err))
			return
		}
		edge.WriteJSON(w, http.StatusOK, out)
	}
}

// TokenForm serves a form in which the token called name is both what the call is
// about and its only credential: RFC 7009, and OpenID Connect Back-Channel Logout.
// Either answers 400 to all that it refuses.
func TokenForm(e *edge.Edge, name string, act func(ctx context.Context, r auth.Request, token string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var token string
		body, err := edge.ReadBody(r, maxForm)
		if err == nil {
			token, err = formValue(body, name)
		}
		if err == nil {
			err = act(edge.Traced(r), e.Describe(r, "", nil), token)
		}
		if err == nil {
			w.Header().Set("Cache-Control", "no-store")
			return
		}
		refusal := *e.Explain(w, r, err)
		if refusal.Status == http.StatusConflict { // Only a program sees this answer, but an operator has to act on it.
			e.LogError(r, "a token was not revoked", slog.String("error", refusal.Message))
		}
		if refusal.Status < http.StatusInternalServerError {
			refusal.Status = http.StatusBadRequest
		}
		failOAuth(w, &refusal)
	}
}

func formValue(body []byte, name string) (string, error) {
	form, err := url.ParseQuery(string(body))
	if values := form[name]; err == nil && len(values) == 1 && strings.TrimSpace(values[0]) != "" {
		return strings.TrimSpace(values[0]), nil
	}
	return "", apierr.Invalid("the body must be an application/x-www-form-urlencoded form with one %s", name)
}

// failOAuth answers as section 5.2 of RFC 6749 says.
func failOAuth(w http.ResponseWriter, refusal *apierr.Error) {
	code := "invalid_request"
	switch status := refusal.Status; {
	case status == http.StatusUnauthorized && refusal.Code == apierr.CodeInvalidToken:
		code = "invalid_token"
		w.Header().Set("WWW-Authenticate", `Bearer realm="lockstep", error="invalid_token"`)
	case status == http.StatusUnauthorized:
		code = "invalid_client"
		w.Header()["Www-Authenticate"] = []string{`Basic realm="lockstep"`, `Bearer realm="lockstep"`}
	case status == http.StatusForbidden:
		code = "insufficient_scope"
	case status >= http.StatusTooManyRequests:
		code = "temporarily_unavailable"
		w.Header().Set("Retry-After", "1")
	}
	edge.WriteJSON(w, refusal.Status, struct {
		Code        string `json:"error"`
		Description string `json:"error_description"`
	}{code, refusal.Message})
}
