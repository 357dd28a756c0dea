package auth

import (
	"cmp"
	"log/slog"
	"regexp"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

// About is what is known of a request once it has been decided.
type About struct {
	Request Request
	// ID is its X-Request-Id. The other fields are zero where they are not known.
	ID             string
	Gateway, Route string
	Caller         *Caller
	// HidePath is for the fleet's own routes, where a secret may be pasted in the place of an id.
	HidePath bool
}

// An Entry is what may be logged or shown of a request. It holds no secret, and its size is bounded.
type Entry struct {
	Time      time.Time `json:"time"`
	RequestID string    `json:"request_id,omitempty"`
	Gateway   string    `json:"gateway,omitempty"`
	Route     string    `json:"route,omitempty"`
	Method    string    `json:"method"`
	Host      string    `json:"host,omitempty"`
	// Path has no query.
	Path   string `json:"path,omitempty"`
	Source string `json:"source,omitempty"`
	// AskedBy is set if Source is only the word of the service that asked.
	AskedBy string `json:"asked_by,omitempty"`

	// Principal is set once the credential has been verified. Until then, AccessKeyID,
	// TokenID and Issuer are only what the credential says of itself.
	Principal   string `json:"principal,omitempty"`
	AccessKeyID string `json:"access_key_id,omitempty"`
	TokenID     string `json:"token_id,omitempty"`
	Issuer      string `json:"issuer,omitempty"`

	// These describe a refusal. Reason is what the client was told, and Cause what it was not.
	Status int    `json:"status,omitempty"`
	Code   string `json:"code,omitempty"`
	Reason string `json:"reason,omitempty"`
	Cause  string `json:"cause,omitempty"`
}

// Entry describes the request and its refusal, which is nil if it was allowed.
func (a About) Entry(refusal *apierr.Error) Entry {
	r := a.Request.HTTP
	e := Entry{Time: time.Now(), RequestID: a.ID, Gateway: a.Gateway, Route: a.Route, Method: clip(r.Method), Host: clip(r.Host), Path: clip(r.URL.EscapedPath())}
	if a.HidePath {
		_, e.Path, _ = strings.Cut(r.Pattern, "/")
		e.Path = "/" + strings.TrimSuffix(e.Path, "{$}")
	}
	if source := a.Request.SourceIP; source.IsValid() {
		e.Source = source.String()
	}
	if sender := a.Request.Sender; sender != a.Request.SourceIP {
		e.AskedBy = sender.String()
	}
	if a.Caller != nil {
		e.Principal = clip(a.Caller.String())
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		e.TokenID, e.Issuer = claimedBy(strings.TrimSpace(token))
	} else if sig, err := sigv4.Parse(r); err == nil && (a.Caller != nil || looksLikeKeyID(sig.AccessKeyID)) {
		e.AccessKeyID = clip(sig.AccessKeyID)
	}
	if refusal != nil {
		e.Status, e.Code, e.Reason = refusal.Status, refusal.Code, clip(refusal.Message)
		if refusal.Cause != nil {
			e.Cause = clip(refusal.Cause.Error())
		}
	}
	return e
}

// looksLikeKeyID keeps a secret that was sent in the place of its id out of the log.
var looksLikeKeyID = regexp.MustCompile(`^A[KS]IA[A-Z0-9]{16}$`).MatchString

func claimedBy(raw string) (id, issuer string) {
	token, err := jwt.Parse(raw, jwt.MaxBytes)
	if err != nil {
		return "", ""
	}
	claims, _ := token.Claims() // What cannot be read is left out.
	id, _ = claims.Text("jti")
	issuer, _ = claims.Text("iss")
	return clip(id), clip(issuer)
}

// tokenInText finds a token that a client has put in a path, and so perhaps in a resource.
var tokenInText = regexp.MustCompile(`eyJ[\w-]{8,}[\w.%-]*`)

// clip returns a copy of the start of a client's text, without any token.
func clip(text string) string {
	text = strings.Clone(text[:min(len(text), 1024)])
	if strings.Contains(text, "eyJ") {
		text = tokenInText.ReplaceAllLiteralString(text, "[token]")
	}
	return strings.ReplaceAll(text, "\x00", "\uFFFD")
}

// Credential returns the id of the access key or the token, if the request named one.
func (e Entry) Credential() string { return cmp.Or(e.AccessKeyID, e.TokenID) }

// Attrs returns the fields that are set, for a line of the log.
func (e Entry) Attrs() []slog.Attr {
	var attrs []slog.Attr
	for _, field := range [...][2]string{
		{"request_id", e.RequestID}, {"gateway", e.Gateway}, {"method", e.Method}, {"host", e.Host}, {"path", e.Path}, {"route", e.Route},
		{"code", e.Code}, {"reason", e.Reason}, {"cause", e.Cause}, {"principal", e.Principal},
		{"access_key_id", e.AccessKeyID}, {"token_id", e.TokenID}, {"issuer", e.Issuer}, {"source", e.Source}, {"asked_by", e.AskedBy},
	} {
		if field[1] != "" {
			attrs = append(attrs, slog.String(field[0], field[1]))
		}
	}
	return attrs
}
