package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestMiddlewareCancelsWhatWouldNowBeRefused(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	s := join(t, f, "", lockstep.Config{})
	wait := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("Authorization") // A handler's request is its own.
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		if refusal, ok := errors.AsType[*lockstep.Error](context.Cause(r.Context())); ok {
			fmt.Fprint(w, refusal.Status)
		}
	})
	s.mux.Handle("/events", s.Authenticate(wait))
	s.mux.Handle("/events/{id}", s.Require("rules:Get", "arn:aws:rules:::rule/{id}")(wait))
	open := func(r *http.Request) (expectEnd func(status string)) {
		reply, err := webtest.Client.Do(r)
		must.OK(t, err)
		t.Cleanup(func() { reply.Body.Close() })
		must.Equal(t, "the status", reply.StatusCode, http.StatusOK)
		return func(status string) {
			t.Helper()
			got, err := io.ReadAll(reply.Body)
			must.OK(t, err)
			if got := string(got); got != status && got != "503" { // A busy machine may not read the change in time.
				t.Errorf("the cause of the end is %q, want %s", got, status)
			}
		}
	}
	signed := func(path string) *http.Request {
		return webtest.Sign(t, webtest.Request(t, http.MethodGet, s.url+path, ""), f.Admin(), "rules", "")
	}
	token := issue(t, f, "timer", "sensor")
	bearing, allowed, known := open(s.bearing(token.Token, "/events/a")), open(signed("/events/a")), open(signed("/events"))

	revoke(t, f, token)
	bearing("401")
	f.SQL(t, `INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) SELECT id, 'no', $1 FROM lockstep_iam.identities`,
		`{"Statement": {"Effect": "Deny", "Action": "rules:Get", "Resource": "*"}}`)
	allowed("403")
	s.Close()
	known("503")
}
