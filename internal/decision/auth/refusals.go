package auth

import (
	"context"
	"log/slog"
	"net/http"
	"sync"

	"golang.org/x/time/rate"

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

// LogRefusal logs that a request got e, within the ration of e's code.
func (a *Authority) LogRefusal(ctx context.Context, about About, e *apierr.Error) {
	if a.RefusalsPerMinute == 0 {
		return
	}
	skipped, ok := a.refusals.allow(e.Code, a.RefusalsPerMinute)
	if !ok {
		return
	}
	message, attrs := "refused", about.Entry(e).Attrs()
	if e.Status == http.StatusForbidden {
		message = "denied"
	}
	if skipped > 0 {
		attrs = append(attrs, slog.Int("skipped", skipped))
	}
	a.Caches.Logger.LogAttrs(ctx, slog.LevelInfo, message, attrs...)
}

// LogAllowed logs that a request was let through. Call it only if LogsAllowed is set.
func (a *Authority) LogAllowed(ctx context.Context, about About) {
	a.Caches.Logger.LogAttrs(ctx, slog.LevelInfo, "allowed", about.Entry(nil).Attrs()...)
}
