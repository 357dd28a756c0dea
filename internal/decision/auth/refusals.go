package auth

import (
	"context"
	"log/slog"
	"net/http"
	"regexp"
	"sync"

	"golang.org/x/time/rate"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// Denial returns the error for a verdict that does not allow c to do q.
func (v Verdict) Denial(c *Caller, q Query) error {
	if q.Enters != nil {
		return apierr.Denied("User: %s is not authorized to perform any action of this service (%s)", c.Principal, v.Reason())
	}
	return apierr.Denied("User: %s is not authorized to perform: %s on resource: %s (%s)", c.Principal, q.Action, q.Resource, v.Reason())
}

// refusalLog rations lines by error code, so that a flood of one kind of refusal,
// such as a scanner's requests without a credential, hides no other.
type refusalLog struct {
	mu     sync.Mutex
	byCode map[string]*ration
}

type ration struct {
	limiter *rate.Limiter
	skipped int
}

// allow reports whether to write a line, and how many were not written since the last.
func (l *refusalLog) allow(code string, perMinute int) (skipped int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byCode == nil {
		l.byCode = map[string]*ration{}
	}
	r := l.byCode[code]
	if r == nil {
		r = &ration{limiter: rate.NewLimiter(rate.Limit(perMinute)/60, perMinute)}
		l.byCode[code] = r
	}
	if !r.limiter.Allow() {
		r.skipped++
		return 0, false
	}
	skipped, r.skipped = r.skipped, 0
	return skipped, true
}

// looksLikeKeyID keeps a secret that was sent in the place of its id out of the log.
var looksLikeKeyID = regexp.MustCompile(`^A[KS]IA[A-Z0-9]{16}$`).MatchString

// LogRefusal logs that r got e, if that is a 401, a 403 or a 429. The URL is left
// out, and so is the message of a 401: either may quote a credential.
func (a *Authority) LogRefusal(ctx context.Context, r Request, e *apierr.Error) {
	denied := e.Status == http.StatusForbidden
	if a.RefusalsPerMinute == 0 || !denied && e.Status != http.StatusUnauthorized && e.Status != http.StatusTooManyRequests {
		return
	}
	skipped, ok := a.refusals.allow(e.Code, a.RefusalsPerMinute)
	if !ok {
		return
	}
	message, attrs := "refused", []slog.Attr{slog.String("code", e.Code), slog.Any("source", r.SourceIP), slog.String("host", clip(r.HTTP.Host))}
	if r.Sender != r.SourceIP { // The source is then only the sender's word.
		attrs = append(attrs, slog.Any("asked_by", r.Sender))
	}
	if sig, err := sigv4.Parse(r.HTTP); err == nil && looksLikeKeyID(sig.AccessKeyID) {
		attrs = append(attrs, slog.String("access_key_id", sig.AccessKeyID))
	}
	if denied {
		message, attrs = "denied", append(attrs, slog.String("reason", clip(e.Message)))
		if e.Cause != nil {
			attrs = append(attrs, slog.String("cause", clip(e.Cause.Error())))
		}
	}
	if skipped > 0 {
		attrs = append(attrs, slog.Int("skipped", skipped))
	}
	a.Caches.Logger.LogAttrs(ctx, slog.LevelInfo, message, attrs...)
}

func clip(text string) string { return text[:min(len(text), 1024)] }
