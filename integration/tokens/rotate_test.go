package tokens_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func (f fleet) replace(line string) tokens.Replacement {
	f.t.Helper()
	return must.Decode[tokens.Replacement](f.t, f.Shell().Expect(f.t, "service-account rotate --json "+line, "", 0, ""))
}

// endsAt checks when each replica's memory says that a token ends.
func (f fleet) endsAt(token string, want time.Time) {
	f.t.Helper()
	for _, r := range f.Replicas {
		seen, err := r.Runner().Bearer.VerifyToken(f.t.Context(), token, new(auth.Proof))
		must.OK(f.t, err)
		must.Equal(f.t, "the end on "+r.ID(), seen.Token.Expires.UTC(), want)
	}
}

func TestRotation(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	first, other := f.create(`{"name": "s", "scope": "sensor"}`), f.create(`{"name": "other", "scope": "sensor"}`)
	refreshed := f.refresh(first.Token)
	f.reads(200, first.Token, refreshed.Token)

	before := time.Now().Truncate(time.Millisecond)
	second := f.replace("s")
	must.Equal(t, "older tokens", second.OlderTokens, 2)
	must.Equal(t, "the default overlap is an hour", !second.OlderEndAt.Before(before.Add(time.Hour)) && time.Until(second.OlderEndAt) <= time.Hour, true)
	f.reads(200, first.Token, refreshed.Token, second.Token)
	f.endsAt(first.Token, second.OlderEndAt)
	f.endsAt(refreshed.Token, second.OlderEndAt)
	f.endsAt(other.Token, other.ExpiresAt)
	must.Contain(t, f.send(f.bearer(first.Token), 403, "POST", "/auth/refresh", ""), "replaced by a rotation")
	f.refresh(second.Token)
	must.Equal(t, "the exp that introspection gives", f.introspect(first.Token).ExpiresAt, second.OlderEndAt.Unix())

	third := f.replace("s --overlap 48h")
	f.endsAt(first.Token, second.OlderEndAt) // A longer overlap lengthens nothing.
	f.endsAt(second.Token, third.OlderEndAt)

	fourth := f.replace("s --overlap 1s")
	must.Eventually(t, "the overlap is over", func() bool { return time.Now().After(fourth.OlderEndAt) })
	f.reads(401, first.Token, refreshed.Token, second.Token, third.Token)
	f.reads(200, fourth.Token)

	fifth := f.replace("s --overlap 0")
	f.reads(401, fourth.Token)
	f.reads(200, fifth.Token, other.Token)
	must.Contain(t, f.Shell().Expect(t, "service-account show s", "", 0, "ROTATED"), "by admin: rotated")
	f.Shell().Expect(t, "audit --action RotateToken", "", 0, "RotateToken")

	for line, want := range map[string]string{
		"s --overlap -1h": "from zero to 365 days", "s --overlap 9000h": "from zero to 365 days", "s --overlap 1.5s": "whole number", "nobody": "cannot be found",
	} {
		f.Shell().Expect(t, "service-account rotate "+line, "", 1, want)
	}
	root := f.create(`{"name": "root", "scope": "admin"}`)
	fleettest.Send(t, f.bearer(root.Token), 403, "POST /service-accounts/root/rotate", "", "operator's password")
	f.send(f.bearer(fifth.Token), 403, "POST", "/service-accounts/s/rotate", "")
	f.send(f.operator, 200, "DELETE", "/service-accounts/s", "")
	fleettest.Send(t, f.operator, 400, "POST /service-accounts/s/rotate", "", "is revoked")
}

// A refresh that comes first is rotated out with its parent, and one that comes second is refused.
func TestNoRefreshEscapesARotation(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	old := f.create(`{"name": "s", "scope": "sensor"}`)
	var early, late tokens.Issued
	var rotated tokens.Replacement
	var errs [3]error
	release, done := f.HoldCommits(t, ""), make(chan struct{})
	for i, call := range []func(){
		func() {
			early, errs[0] = client.Call[tokens.Issued](t.Context(), f.bearer(old.Token), http.MethodPost, "/auth/refresh", ops.None{})
		},
		func() {
			rotated, errs[1] = client.Call[tokens.Replacement](t.Context(), f.Replicas[1].Operator, http.MethodPost, "/service-accounts/s/rotate", ops.None{})
		},
		func() {
			late, errs[2] = client.Call[tokens.Issued](t.Context(), f.bearer(old.Token), http.MethodPost, "/auth/refresh", ops.None{})
		},
	} {
		go func() { call(); done <- struct{}{} }()
		f.AwaitBlocked(t, i+1)
	}
	release()
	for range errs {
		<-done
	}
	if errs[0] != nil || errs[1] != nil || !apierr.Is(errs[2], apierr.CodeAccessDenied) || late.Token != "" {
		t.Fatalf("refresh, rotation and refresh gave %v", errs)
	}
	f.endsAt(early.Token, rotated.OlderEndAt)
}
