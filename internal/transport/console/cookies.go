package console

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

const (
	sessionCookie = "lockstep_session"
	// visitorCookie ties the sign-in form to a browser that has no session yet.
	visitorCookie = "lockstep_visitor"
	// passCookie holds signin.Session.Pass.
	passCookie = "lockstep_browser"
	// noticeCookie carries a form's result across its redirect.
	noticeCookie = "lockstep_notice"

	passLifetime = 180 * 24 * time.Hour
)

func (v *visit) cookie(name string) string {
	if c, err := v.r.Cookie(name); err == nil {
		return c.Value
	}
	return ""
}

// setCookie sets a cookie that scripts cannot read and that only the console is
// sent. A zero lifetime is the browser's own, and a negative one deletes it.
func (v *visit) setCookie(name, value string, lifetime time.Duration) {
	_, secure := v.Edge.Proxies.Of(v.r)
	http.SetCookie(v.w, &http.Cookie{
		Name: name, Value: value, Path: Root, MaxAge: int(lifetime / time.Second),
		HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: secure || strings.EqualFold(strings.TrimSuffix(v.ExternalURL, "/"), "https://"+v.r.Host),
	})
}

func (v *visit) clearCookie(name string) { v.setCookie(name, "", -time.Second) }

// csrfToken returns what this browser's forms must carry. It is derived from a
// cookie that other sites cannot read, so any replica can check it.
func (v *visit) csrfToken() string {
	secret := v.session
	if secret == "" {
		if secret = v.cookie(visitorCookie); secret == "" {
			secret = rand.Text()
			v.setCookie(visitorCookie, secret, 0)
			v.r.AddCookie(&http.Cookie{Name: visitorCookie, Value: secret})
		}
	}
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte("csrf"))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// vet admits a GET, and a POST that came from one of this browser's own pages.
func (v *visit) vet() error {
	if v.r.Method == http.MethodGet || v.r.Method == http.MethodHead {
		return nil
	}
	if !v.posting() {
		v.w.Header().Set("Allow", "GET, HEAD, POST")
		return apierr.New(http.StatusMethodNotAllowed, "MethodNotAllowed", "The console takes only GET and POST.")
	}
	if err := v.origins.Check(v.r); err != nil {
		return apierr.Denied("The form came from another site, so nothing was changed. Behind a proxy that rewrites Host, set external_url.")
	}
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, edge.MaxBody)
	err := v.r.ParseForm()
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return apierr.New(http.StatusRequestEntityTooLarge, apierr.CodeTooLarge, "The form is larger than %d bytes.", edge.MaxBody)
	}
	if refusal, ok := errors.AsType[*apierr.Error](err); ok { // it stalled, or it is over the memory budget
		return refusal
	}
	if err != nil {
		return apierr.Invalid("The form is not validly URL-encoded.")
	}
	if !hmac.Equal([]byte(v.r.PostFormValue(ui.FieldCSRF)), []byte(v.csrfToken())) {
		return apierr.Denied("The form's CSRF token is missing or from another session, so nothing was changed. The console needs cookies.")
	}
	return nil
}

// maxNotice keeps a notice within what a cookie holds once it is escaped.
const maxNotice = 1000

func (v *visit) leaveNotice(n ui.Notice) {
	if n.Text != "" {
		text := strings.ToValidUTF8(n.Text[:min(len(n.Text), maxNotice)], "")
		v.setCookie(noticeCookie, string(n.Tone)+":"+url.QueryEscape(text), time.Minute)
	}
}

func (v *visit) takeNotice() []ui.Notice {
	tone, escaped, found := strings.Cut(v.cookie(noticeCookie), ":")
	if !found {
		return nil
	}
	v.clearCookie(noticeCookie)
	text, err := url.QueryUnescape(escaped)
	if err != nil || ui.Tone(tone) != ui.Good && ui.Tone(tone) != ui.Warning {
		return nil
	}
	return []ui.Notice{{Tone: ui.Tone(tone), Text: text}}
}
