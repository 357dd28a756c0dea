package console

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// page builds a screen. It is called for a POST too, to find the form that was
// submitted, so it must change nothing.
type page func(*visit) (*ui.Page, error)

// visit is one request.
type visit struct {
	*console
	w   http.ResponseWriter
	r   *http.Request
	ctx context.Context

	// caller is nil until an operator has been recognised.
	caller *auth.Caller
	// session is the token that did it, if one did.
	session string
}

func (c *console) newVisit(w http.ResponseWriter, r *http.Request) *visit {
	return &visit{console: c, w: w, r: r, ctx: edge.Traced(r)}
}

// open serves a page to anyone.
func (c *console) open(build page) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := c.newVisit(w, r)
		if err := v.vet(); err != nil {
			v.fail(err)
			return
		}
		v.serve(build)
	}
}

// guarded runs handle for operators, and sends others to sign in.
func (c *console) guarded(handle func(*visit)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := c.newVisit(w, r)
		err := v.recognise()
		if err == nil && v.caller == nil {
			v.redirect(signInURL(r))
			return
		}
		if err == nil {
			err = v.vet()
		}
		if err != nil {
			v.fail(err)
			return
		}
		handle(v)
	}
}

func (v *visit) posting() bool { return v.r.Method == http.MethodPost }

func (v *visit) query(name string) string { return strings.TrimSpace(v.r.URL.Query().Get(name)) }

// here is the address of the page, with its query.
func (v *visit) here() string { return v.r.URL.RequestURI() }

func (v *visit) serve(build page) {
	p, err := build(v)
	switch {
	case err != nil:
		v.fail(err)
	case v.posting():
		v.submit(p)
	default:
		v.render(cmp.Or(p.Status, http.StatusOK), p)
	}
}

// submit runs the form of p that was posted.
func (v *visit) submit(p *ui.Page) {
	form := p.Form(v.r.PostFormValue(ui.FieldForm))
	if form == nil {
		v.fail(apierr.NotFound("What that form was about is no longer here. It may have been changed or deleted already."))
		return
	}
	if form.Warning != "" {
		p = v.confirmation(p, form)
		if v.r.PostFormValue(ui.FieldConfirmed) == "" {
			v.render(http.StatusOK, p)
			return
		}
	}
	outcome, err := v.do(form)
	notice := ui.Notice{Tone: ui.Good, Text: outcome.Notice}
	if errors.Is(err, errResent) {
		notice = ui.Notice{Tone: ui.Warning, Text: resentNotice}
	} else if apierr.Is(err, apierr.CodeUnconfirmed) {
		// It has happened. The operator must not repeat it, nor lose a secret that it made.
		notice = ui.Notice{Tone: ui.Warning, Text: v.explain(err).Message}
	} else if err != nil {
		e := v.explain(err)
		form.Error = e.Message
		v.render(e.Status, p)
		return
	}
	if outcome.Page == nil {
		v.leaveNotice(notice)
		v.redirect(cmp.Or(outcome.Next, v.here()))
		return
	}
	if notice.Text != "" {
		outcome.Page.Notices = append(outcome.Page.Notices, notice)
	}
	v.render(http.StatusOK, outcome.Page)
}

// confirmation returns the page that asks whether a destructive form of p is meant.
func (v *visit) confirmation(p *ui.Page, form *ui.Form) *ui.Page {
	form.Confirming = true
	return &ui.Page{
		Title:    strings.TrimSpace(form.Submit+" "+form.Subject) + "?",
		Trail:    append(p.Trail, ui.Link{Text: p.Title, URL: v.here()}),
		Sections: []ui.Section{{Forms: []*ui.Form{form}}},
	}
}

// explain returns what the operator may see of err.
func (v *visit) explain(err error) *apierr.Error {
	if seconds := apierr.From(err).RetryAfter; seconds > 0 {
		v.w.Header().Set("Retry-After", strconv.Itoa(seconds))
	}
	return v.Edge.Explain(v.w, v.r, err)
}

func (v *visit) fail(err error) {
	if v.posting() && v.caller != nil && apierr.Is(err, apierr.CodeNoSuchEntity) {
		// "It is gone" is a promise too, and the deletion may not have been confirmed.
		_, unconfirmed := v.Admin.Confirm(v.ctx, v.caller, ops.None{})
		err = cmp.Or(unconfirmed, err)
	}
	e := v.explain(err)
	if e.Status == http.StatusServiceUnavailable && v.r.URL.Path == Root {
		v.refresh() // A fleet page on a wall must come back after an outage.
	}
	links := []ui.Link{{Text: "Go to the fleet", URL: Root}}
	if v.posting() || e.Status >= http.StatusInternalServerError {
		links = []ui.Link{{Text: "Load the page again", URL: v.here()}}
	}
	v.render(e.Status, &ui.Page{
		Title:    http.StatusText(e.Status),
		Notices:  []ui.Notice{{Tone: ui.Bad, Text: e.Message}},
		Sections: []ui.Section{{Note: e.Code + ", from " + v.ReplicaID, Links: links}},
	})
}

func (v *visit) render(status int, p *ui.Page) {
	frame := ui.Frame{Replica: v.ReplicaID, Address: v.here(), CSRF: v.csrfToken()}
	if v.caller != nil {
		frame.Menu, frame.Operator, frame.CanSignOut = menu(v.r.URL.Path), v.caller.Name, v.session != ""
	}
	p.Notices = append(v.takeNotice(), p.Notices...)
	body, err := ui.Render(frame, p)
	if err != nil {
		v.Logger.ErrorContext(v.ctx, "cannot draw a console page", "route", v.r.Pattern, "error", err)
		http.Error(v.w, "This page cannot be drawn. The replica's log has the cause.", http.StatusInternalServerError)
		return
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = v.w.Write(body) // The browser has gone.
}

func (v *visit) redirect(to string) { http.Redirect(v.w, v.r, to, http.StatusSeeOther) }
