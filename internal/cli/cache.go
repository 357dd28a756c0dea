package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

func (a *app) cacheCommands() []*cobra.Command {
	return []*cobra.Command{family("cache", "Inspect, confirm and invalidate the caches",
		command("stats", "Show the counters of the replica that answers", 0, a.cacheStats),
		command("confirm", "Wait until all that has committed is in force on every replica", 0, a.cacheConfirm),
		a.invalidateCommand(),
	)}
}

func (a *app) cacheStats(ctx context.Context, _ []string) error {
	m, err := get[admin.CacheMetrics](ctx, a, "/management/auth-cache-metrics")
	if err != nil {
		return err
	}
	if m.Credential.PassThrough {
		a.note("The cache is disabled: every lookup goes to Postgres.")
	}
	return show(a, m, func(t table) {
		t.row("CACHE", "ENTRIES", "HITS", "STALE HITS", "NEGATIVE", "MISSES", "REFRESHED", "FAILED", "INVALIDATED", "CHECKED", "FOUND STALE")
		row := func(name string, s cache.Stats) {
			cells := []string{name, fmt.Sprint(s.EntryCount)}
			for _, n := range []uint64{s.Hits, s.StaleHits, s.NegativeHits, s.Misses, s.RefreshSuccess, s.RefreshFailure, s.Invalidations, s.Verified, s.MissedWrites} {
				cells = append(cells, fmt.Sprint(n))
			}
			t.row(cells...)
		}
		row(auth.CacheCredential, m.Credential)
		row(admin.CacheTableKeyInfo, m.TableKeyInfo)
		for _, name := range slices.Sorted(maps.Keys(m.Authz)) {
			row(name, m.Authz[name])
		}
	})
}

// cacheConfirm asks again while the wait is for a replica. That ends with a grace,
// whereas a wait for Postgres may never end.
func (a *app) cacheConfirm(ctx context.Context, _ []string) error {
	for {
		_, err := call[admin.Confirmation](ctx, a, http.MethodPost, "/management/cache/confirm", ops.None{})
		if err == nil {
			return a.done("Every committed change is in force on every replica.")
		}
		if !apierr.Is(err, apierr.CodeUnconfirmed) {
			return err
		}
		if cluster, failure := get[admin.Cluster](ctx, a, clusterPath); failure != nil || cluster.RosterError != "" || cluster.Self.SyncError != "" {
			return err
		}
		a.note("%s", apierr.From(err).Message)
	}
}

func (a *app) invalidateCommand() *cobra.Command {
	var in admin.Invalidation
	cmd := command("invalidate SCOPE", "Drop cached entries on every replica", 1, func(ctx context.Context, args []string) error {
		if in.Scope = args[0]; in.Scope == admin.ScopeAll && !in.Confirm {
			return errors.New("this empties every cache on every replica; add --yes to go ahead")
		}
		out, err := call[admin.Invalidated](ctx, a, http.MethodPost, "/management/cache/invalidate", in)
		if err != nil {
			return err
		}
		return show(a, out, func(t table) { t.row("Invalidated on every replica: " + strings.Join(out.Invalidated, ", ")) })
	})
	cmd.Long = `Drop cached entries on every replica, after a change that the triggers did not see.
The call is confirmed, logged and audited. Each scope needs its flags, and drops:

  all             --yes                      everything; expect a burst of queries
  account         --account-id               all that is cached for an account
  credential      --access-key-id            one key or temporary credential
  user            --account-id --user-name   a user's keys, policies, boundary and tags
  role            --account-id --role-name   a role's sessions, policies, boundary and tags
  group_members   --account-id --user-names  the policies that users have through groups
  table_key_info  --account-id --table-name  a DynamoDB table's key schema
  resource_tags   --arn                      a resource's tags
  jwks            --issuer                   an issuer's retired keys; its set is fetched again`
	f, s := cmd.Flags(), &in.Selectors
	f.BoolVar(&in.Confirm, "yes", false, "confirm the scope all")
	f.StringVar(&s.AccountID, "account-id", "", "an account's 12 digits")
	f.StringVar(&s.AccessKeyID, "access-key-id", "", "an access key, long-lived or temporary")
	f.StringVar(&s.UserName, "user-name", "", "a user")
	f.StringSliceVar(&s.UserNames, "user-names", nil, "users, separated by commas")
	f.StringVar(&s.RoleName, "role-name", "", "a role")
	f.StringVar(&s.TableName, "table-name", "", "a DynamoDB table")
	f.StringVar(&s.ARN, "arn", "", "a resource")
	f.StringVar(&s.Issuer, "issuer", "", "an OIDC issuer")
	return cmd
}
