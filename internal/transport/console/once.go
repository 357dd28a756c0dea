package console

import (
	"crypto/sha256"
	"errors"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

var errResent = errors.New("the form was sent before")

const resentNotice = "That form had been sent already, so it was not carried out again. " +
	"A secret is shown only once: if you did not copy it, revoke it and make another."

// do carries out a form, unless this very submission is running or must not be
// repeated, on any replica. A reload resends a form that was answered with a page:
// one that shows a secret, or an error after which the change may have been made.
func (v *visit) do(form *ui.Form) (ui.Outcome, error) {
	values := form.Fill(v.r.PostForm)
	if v.caller == nil { // Signing in is safe to repeat.
		return form.Do(values)
	}
	// The form's nonce is stored nowhere, so the digest gives away no password in the form.
	digest := sha256.Sum256([]byte(v.r.PostForm.Encode()))
	first, forget, err := v.Admin.RecordSubmission(v.ctx, v.caller, digest[:])
	if err != nil {
		return ui.Outcome{}, err
	}
	if !first {
		return ui.Outcome{}, errResent
	}
	outcome, err := form.Do(values)
	if err == nil && outcome.Page == nil || err != nil && apierr.From(err).Status < http.StatusInternalServerError {
		forget()
	}
	return outcome, err
}
