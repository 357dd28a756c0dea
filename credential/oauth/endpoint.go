package oauth

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	maxReply = 1 << 20
	// maxLifetime keeps an absurd expires_in within what a Duration can hold.
	maxLifetime = 100 * 365 * 24 * time.Hour
)

// client calls a token endpoint. Package oauth2's is not used because it follows
// redirects, puts the reply's body in its errors, and may send a refresh token
// twice while it probes for the authentication style.
type client struct {
	Definition
	secret    string
	transport http.RoundTripper
}

// reply is a token response (RFC 6749, section 5.1). Its optional fields take
// any JSON, since refusing the reply could lose a rotated refresh token.
type reply struct {
	AccessToken      text     `json:"access_token"`
	RefreshToken     text     `json:"refresh_token"`
	Scope            text     `json:"scope"`
	Error            text     `json:"error"`
	ExpiresIn        seconds  `json:"expires_in"`
	RefreshExpiresIn *seconds `json:"refresh_expires_in"`
	// GitHub's name for it.
	RefreshTokenExpiresIn *seconds `json:"refresh_token_expires_in"`
}

// text is a string, a list of strings joined by spaces, or else empty.
type text string

func (t *text) UnmarshalJSON(data []byte) error {
	var list []string
	if json.Unmarshal(data, (*string)(t)) != nil && json.Unmarshal(data, &list) == nil {
		*t = text(strings.Join(list, " "))
	}
	return nil
}

// seconds is a positive number or a string that holds one, or else zero: unknown.
type seconds time.Duration

func (s *seconds) UnmarshalJSON(data []byte) error {
	if n, err := strconv.ParseFloat(strings.Trim(string(data), `" `), 64); err == nil && n > 0 {
		*s = seconds(min(max(n, 1), maxLifetime.Seconds()) * float64(time.Second))
	}
	return nil
}

// failure is why a call gave no token. It holds nothing that the provider wrote
// but its status and a well-formed error code.
type failure struct {
	class, code, message string
}

func (f *failure) Error() string { return f.message }

func failed(class, format string, args ...any) *failure {
	return &failure{class: class, message: "the token endpoint " + fmt.Sprintf(format, args...)}
}

// rejectsGrant reports whether the provider said that the refresh token is no
// good. A complaint about the client is not that: the secret can be put right.
func (f *failure) rejectsGrant() bool {
	// RFC 6749's code, then GitHub's and Slack's.
	return f.code == "invalid_grant" || f.code == "bad_refresh_token" || f.code == "invalid_refresh_token"
}

// call sends one token request, once.
func (c client) call(ctx context.Context, form url.Values) (reply, *failure) {
	for name, value := range c.TokenParams {
		form.Set(name, value)
	}
	basic := c.secret != "" && c.ClientAuth != AuthPost
	if !basic {
		form.Set("client_id", c.ClientID)
		if c.secret != "" {
			form.Set("client_secret", c.secret)
		}
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.TokenURL, strings.NewReader(form.Encode()))
	if err != nil {
		return reply{}, failed("configuration", "has a malformed URL")
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("Accept", "application/json")
	if basic {
		req.SetBasicAuth(url.QueryEscape(c.ClientID), url.QueryEscape(c.secret))
	}

	// Not through an http.Client, which would follow redirects.
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		return reply{}, unreachable(ctx, err)
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 == 3 {
		return reply{}, failed("redirect", "answered with a redirect (HTTP %d), which is not followed", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReply+1))
	if err != nil {
		return reply{}, unreachable(ctx, err)
	}
	return parse(resp.StatusCode, body, c.secret, form.Get("refresh_token"), form.Get("code"))
}

// parse reads a reply. sent lists the secrets that it must not echo into an error.
func parse(status int, body []byte, sent ...string) (reply, *failure) {
	var r reply
	switch trimmed := strings.TrimSpace(strings.TrimPrefix(string(body), "\ufeff")); {
	case len(body) > maxReply:
		return r, failed("too_large", "answered HTTP %d with a body that is too large (over 1 MiB)", status)
	case trimmed == "":
		return r, failed("empty_reply", "answered HTTP %d with an empty body", status)
	case trimmed[0] == '<':
		return r, failed("not_json", "answered HTTP %d with an HTML page, not JSON", status)
	case json.Unmarshal([]byte(trimmed), &r) != nil:
		return r, failed("not_json", "answered HTTP %d with something other than a JSON object", status)
	case r.Error != "":
		code := errorCode(string(r.Error), sent...)
		f := failed("provider_error", "answered HTTP %d with the error %s", status, code)
		f.code = code
		return r, f
	case status/100 != 2:
		return r, failed("http_status", "answered HTTP %d", status)
	case r.AccessToken == "" || !printable(string(r.AccessToken)):
		return r, failed("no_access_token", "answered HTTP %d without a usable access_token", status)
	}
	if checkText("", string(r.Scope), maxSecret) != nil || echoes(string(r.Scope), string(r.AccessToken), string(r.RefreshToken)) {
		r.Scope = ""
	}
	return r, nil
}

var wellFormedCode = regexp.MustCompile(`^[A-Za-z_]{1,48}$`)

// errorCode returns code if it looks like one. Some providers put prose there.
func errorCode(code string, sent ...string) string {
	if !wellFormedCode.MatchString(code) || echoes(code, sent...) {
		return "unrecognized"
	}
	return code
}

func echoes(s string, secrets ...string) bool {
	const shortest = 8 // anything shorter would match by chance
	for _, secret := range secrets {
		if len(secret) >= shortest && strings.Contains(s, secret) {
			return true
		}
	}
	return false
}

// unreachable quotes only errors that cannot contain the provider's bytes.
func unreachable(ctx context.Context, err error) *failure {
	if ctx.Err() != nil {
		return failed("timeout", "timed out")
	}
	if e, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return failed("tls", "is not trusted: %v", e)
	}
	if e, ok := errors.AsType[*net.OpError](err); ok {
		return failed("network", "cannot be reached: %v", e)
	}
	return failed("network", "closed the connection early, or does not speak the URL's protocol")
}
