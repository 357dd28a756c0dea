package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const descendantsUsage = "also end the access keys and tokens that were made with it, and all that descends from those"

func (a *app) keyCommand() *cobra.Command {
	var in admin.KeyRevocation
	revoke := command("revoke ID", "Turn off an access key, a temporary credential or a service token, and the sessions that it obtained", 1, func(ctx context.Context, args []string) error {
		r, err := call[admin.KeyRevoked](ctx, a, http.MethodPost, route("/management/access-keys/%s/revoke", keyID(args[0])), in)
		if err != nil {
			return err
		}
		return show(a, r, func(t table) {
			if !t.announced(r.Announced, in.Descendants) {
				t.revocation(*r.KeyReport)
			}
		})
	})
	revoke.Flags().BoolVar(&in.Descendants, "descendants", false, descendantsUsage)
	return family("key", "Trace and revoke an access key or a service token, from its id alone",
		command("show ID", "Show a credential's owner, state and last use, and what it and its descendants did", 1, func(ctx context.Context, args []string) error {
			r, err := get[admin.KeyReport](ctx, a, route("/management/access-keys/%s", keyID(args[0])))
			if err != nil {
				return err
			}
			return show(a, r, func(t table) { t.keyReport(r) })
		}),
		revoke,
	)
}

// keyID takes a service token for its jti, so that the token itself goes into no URL.
func keyID(arg string) string {
	if token, err := jwt.Parse(arg, jwt.MaxBytes); err == nil {
		claims, _ := token.Claims() // Without them there is no jti.
		jti, _ := claims.Text("jti")
		return cmp.Or(jti, "-")
	}
	return arg
}

func (t table) keyReport(r admin.KeyReport) {
	t.row("access_key_id", r.Key.ID)
	t.row("owner", cmp.Or(r.Key.Owner, "-"))
	t.row("state", string(r.Key.State))
	t.row("parent", cmp.Or(r.Key.ParentID, "-"))
	t.row("created", timestamp(r.Key.CreatedAt))
	t.row("expires", timestamp(r.Key.ExpiresAt))
	t.row("last_used", timestamp(r.Key.LastUsedAt))
	t.keys("Credentials that descend from it", r.Descendants)
	if t.heading("Changes made with it and with those", len(r.Changes.Data)) {
		t.auditRows(r.Changes.Data, true)
	}
	if r.Changes.More {
		t.row(fmt.Sprintf("These are the newest %d. For all: lockstep audit --credential %s --descendants", len(r.Changes.Data), r.Key.ID))
	}
	t.untraced(r)
}

// announced prints the outcome of a revocation that went through the witnesses, and reports whether it did.
func (t table) announced(a *ops.Announced, descendants bool) bool {
	if a == nil {
		return false
	}
	t.row(a.String())
	if descendants {
		t.row("The access keys that were made with it end only once it is stored and confirmed. To end one now, revoke it by its id.")
	}
	return true
}

func (t table) revocation(r admin.KeyReport) {
	t.row(fmt.Sprintf("%s of %s is %s on every replica.", r.Key.ID, cmp.Or(r.Key.Owner, "an unknown owner"), strings.ToLower(string(r.Key.State))))
	t.keys("Ended now", r.Ended)
	if active := slices.DeleteFunc(slices.Clone(r.Descendants.Data), func(k catalog.Key) bool { return k.State != catalog.KeyActive }); len(active) > 0 {
		left := catalog.Part[catalog.Key]{Data: active, Total: len(active)}
		if len(active) == len(r.Descendants.Data) {
			left.Total = r.Descendants.Total
		}
		t.keys("Descendants that still work, and that --descendants would end", left)
	}
	t.activities("Not undone, and left to look at", "TARGET", r.Changed)
	t.untraced(r)
}

func (t table) untraced(r admin.KeyReport) {
	if r.Untraced.Total > 0 {
		t.activities("Changes that an earlier release recorded without their credential; see `lockstep audit --actor`", "ACTOR", r.Untraced)
	}
}

// heading begins a list of n items, and reports whether there are any.
func (t table) heading(title string, n int) bool {
	t.row()
	if n == 0 {
		t.row(title + ": none.")
	} else {
		t.row(title + ":")
	}
	return n > 0
}

func (t table) omitted(shown, total int) {
	if shown < total {
		t.row(fmt.Sprintf("%d more are left out. `lockstep audit --credential ID --descendants` lists every change.", total-shown))
	}
}

func (t table) keys(title string, keys catalog.Part[catalog.Key]) {
	if t.heading(title, keys.Total) {
		t.row("ACCESS KEY", "STATE", "OWNER", "PARENT", "CREATED", "LAST USED")
	}
	for _, k := range keys.Data {
		t.row(k.ID, string(k.State), k.Owner, cmp.Or(k.ParentID, "-"), timestamp(k.CreatedAt), timestamp(k.LastUsedAt))
	}
	t.omitted(len(keys.Data), keys.Total)
}

func (t table) activities(title, name string, all catalog.Part[catalog.Activity]) {
	if t.heading(title, all.Total) {
		t.row(name, "CHANGES", "LAST", "ACTIONS")
	}
	for _, a := range all.Data {
		t.row(a.Name, fmt.Sprint(a.Count), timestamp(a.LastAt), strings.Join(a.Actions, ", "))
	}
	t.omitted(len(all.Data), all.Total)
}
