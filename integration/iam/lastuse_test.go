package iam

import (
	"net/http"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestLastUsesOutliveAnOutageAndAShutdown(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2})
	a, user, reader := newAccount(t, f), f.Replicas[1], f.Replicas[0].Runner()
	lastUse := func(id, owner string) catalog.LastUse {
		ownerID := pgtest.Value[string](t, f.Pool, `SELECT id FROM lockstep_iam.identities WHERE account_id = $1 AND name = $2`, a.id, owner)
		if id == "" {
			id = ownerID
		}
		return got(reader.Catalog.KeyLastUse(t.Context(), id, ownerID)).ok(t)
	}
	a.role("r", trusts(a.id, "sts:AssumeRole"))
	key, idle, session := a.user("bob"), a.user("idle"), a.assume(a.admin, "r", sts.AssumeRoleInput{}).ok(t)
	start := time.Now().Truncate(time.Second)

	status, _ := user.Ask(t, key, "orders:Get", "*")
	must.Equal(t, "a denial, which is a use", status, http.StatusForbidden)
	idle.SecretAccessKey += "x"
	status, _ = user.Ask(t, idle, "orders:Get", "*")
	must.Equal(t, "a bad signature, which is none", status, http.StatusUnauthorized)
	user.Link.Cut()
	_ = user.Runner().Auth.FlushUses(t.Context()) // It fails, unless the timer has just come first.
	user.Link.Heal()
	must.Eventually(t, "the uses are written", func() bool { return user.Runner().Auth.FlushUses(t.Context()) == nil })
	if last := lastUse(key.AccessKeyID, "bob"); last.At.Before(start) || last.Service != "orders" || last.Region != "us-east-1" {
		t.Errorf("the key: %+v", last)
	}
	must.Equal(t, "never used", lastUse(idle.AccessKeyID, "idle").At.IsZero(), true)
	must.Equal(t, "assumed and never used", lastUse("", "r").At.IsZero(), true)

	user.AwaitWarm(t)
	must.Eventually(t, "the session is used", func() bool {
		status, _ := user.Ask(t, session, "billing:Get", "*")
		return status == http.StatusForbidden // It is of another account.
	})
	user.Shutdown()
	must.Equal(t, "the session", lastUse(session.AccessKeyID, "r").Service, "billing")

	a.do(`DeleteAccessKey {"UserName": "bob", "AccessKeyId": "` + key.AccessKeyID + `"}`)
	got(iam.New(reader).PruneSessions(t.Context())).ok(t)
	must.Equal(t, "a deleted key", lastUse(key.AccessKeyID, "bob").At.IsZero(), true)
	must.Equal(t, "the role", lastUse("", "r").Service, "billing")
}
