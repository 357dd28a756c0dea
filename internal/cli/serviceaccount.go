package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
)

func (a *app) serviceAccountCommands() []*cobra.Command {
	return []*cobra.Command{
		family("service-account", "Issue, list and revoke bearer tokens",
			a.createServiceAccountCommand(),
			a.listServiceAccountsCommand(),
			command("show NAME_OR_ID", "Describe a service account and its tokens", 1, a.showServiceAccount),
			command("issue NAME_OR_ID", "Give a service account one more token", 1, func(ctx context.Context, args []string) error {
				return a.showToken(call[tokens.Issued](ctx, a, http.MethodPost, route("/service-accounts/%s/tokens", args[0]), ops.None{}))
			}),
			a.rotateTokenCommand(),
			command("refresh", "Get a new token with the one in $LOCKSTEP_TOKEN", 0, func(ctx context.Context, _ []string) error {
				return a.showToken(call[tokens.Issued](ctx, a, http.MethodPost, "/auth/refresh", ops.None{}))
			}),
			a.revokeCommand("revoke NAME_OR_ID", "Revoke a service account and every token it ever had", "/service-accounts/%s"),
			a.revokeCommand("revoke-token JTI", "Revoke one token and those refreshed from it", "/tokens/%s"),
			a.revokeCommand("end-execution EXECUTION_ID", "Revoke an execution's tokens", executionPath),
			a.rotateSigningKeyCommand(),
			family("scope", "List, add, change and delete scopes",
				command("list", "List the scopes; with --json, their policies too", 0, a.listTokenScopes),
				a.putTokenScopeCommand(),
				command("delete NAME", "Delete a scope that is no longer in use", 1, func(ctx context.Context, args []string) error {
					if _, err := call[ops.None](ctx, a, http.MethodDelete, route(tokenScopePath, args[0]), ops.None{}); err != nil {
						return err
					}
					return a.done("Deleted the scope %s.", args[0])
				}),
			),
		),
		a.oidcCommand(),
	}
}

func (a *app) createServiceAccountCommand() *cobra.Command {
	var in tokens.NewAccount
	var metadata string
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Create a service account and print its token", Args: cobra.MaximumNArgs(1),
		Example: `  lockstep service-account create timer --scope sensor --metadata '{"trigger_types": ["core.timer"]}'`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				in.Name = args[0]
			}
			if in.Metadata = json.RawMessage(metadata); metadata != "" && !json.Valid(in.Metadata) {
				return errors.New("--metadata must be a JSON object")
			}
			return a.showToken(call[tokens.Issued](cmd.Context(), a, http.MethodPost, "/service-accounts", in))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&in.Name, "name", "", "its name, in place of the argument")
	flags.StringVar(&in.Scope, "scope", "", "what it may do: admin, user, sensor, action_execution, webhook, readonly, executor or your own")
	flags.StringVar(&in.Description, "description", "", "what it is for")
	flags.Float64Var(&in.TTLDays, "ttl-days", 0, "each token's lifetime (default the scope's)")
	flags.Int64Var(&in.TTLSeconds, "ttl-seconds", 0, "the same in seconds")
	flags.StringVar(&metadata, "metadata", "", "a JSON object: user_name, trigger_types, execution_id, allowed_paths, ip_whitelist or your own keys")
	flags.StringVar(&in.AccountID, "account-id", "", "its account, if not the default one")
	return cmd
}

func (a *app) showToken(issued tokens.Issued, err error) error {
	if issued.Warning != "" {
		a.note("Warning: %s.", issued.Warning)
	}
	return showSecret(a, issued, err, tokenRows)
}

func tokenRows(issued tokens.Issued, t table) {
	t.row("identity_id", issued.IdentityID)
	t.row("name", issued.Name)
	t.row("scope", issued.Scope)
	t.row("jti", issued.TokenID)
	t.row("expires_at", timestamp(issued.ExpiresAt))
	t.row("token", issued.Token)
}

func (a *app) rotateTokenCommand() *cobra.Command {
	var overlap time.Duration
	cmd := command("rotate NAME_OR_ID", "Give a service account a new token, and end its others after an overlap", 1, func(ctx context.Context, args []string) error {
		if overlap%time.Second != 0 {
			return errors.New("--overlap must be a whole number of seconds")
		}
		in := tokens.TokenRotation{OverlapSeconds: new(int64(overlap / time.Second))}
		out, err := call[tokens.Replacement](ctx, a, http.MethodPost, route("/service-accounts/%s/rotate", args[0]), in)
		return showSecret(a, out, err, func(out tokens.Replacement, t table) {
			tokenRows(out.Issued, t)
			t.row("older_tokens", fmt.Sprint(out.OlderTokens))
			t.row("older_end_at", timestamp(out.OlderEndAt))
		})
	})
	cmd.Flags().DurationVar(&overlap, "overlap", tokens.DefaultOverlap, "how long the older tokens go on working; 0 revokes them now")
	return cmd
}

func timestampOf(t *time.Time) string { return timestamp(*cmp.Or(t, new(time.Time))) }

func revocation(r catalog.Revocation) string {
	if r.RevokedAt == nil {
		return "-"
	}
	return strings.TrimSuffix(fmt.Sprintf("%s by %s: %s", timestamp(*r.RevokedAt), r.RevokedBy, r.Reason), ": ")
}

func (a *app) listServiceAccountsCommand() *cobra.Command {
	var all bool
	cmd := command("list", "List the service accounts", 0, func(ctx context.Context, _ []string) error {
		path := "/service-accounts"
		if all {
			path += "?include=revoked,executions"
		}
		accounts, err := get[ops.List[catalog.ServiceAccount]](ctx, a, path)
		if err != nil {
			return err
		}
		return show(a, accounts, func(t table) {
			t.row("ID", "NAME", "SCOPE", "ACCOUNT", "EXPIRES", "LAST USED", "REVOKED")
			for _, s := range accounts.Data {
				t.row(s.ID, s.Name, s.Scope, s.AccountID, timestampOf(s.ExpiresAt), timestampOf(s.LastUsedAt), revocation(s.Revocation))
			}
		})
	})
	cmd.Flags().BoolVar(&all, "all", false, "also those that are revoked, and those of executions")
	return cmd
}

func (a *app) showServiceAccount(ctx context.Context, args []string) error {
	s, err := get[tokens.AccountDetail](ctx, a, route("/service-accounts/%s", args[0]))
	if err != nil {
		return err
	}
	return show(a, s, func(t table) {
		t.row("identity_id", s.ID)
		t.row("name", s.Name)
		t.row("scope", s.Scope)
		t.row("account_id", s.AccountID)
		t.row("description", s.Description)
		t.row("metadata", string(s.Metadata))
		t.row("created", timestamp(s.CreatedAt)+" by "+s.CreatedBy)
		t.row("last_used", timestampOf(s.LastUsedAt))
		t.row("revoked", revocation(s.Revocation))
		t.row()
		t.row("JTI", "ENDS WITH", "PARENT", "EXPIRES", "LAST USED", "ROTATED", "REVOKED")
		for _, token := range s.Tokens {
			t.row(token.ID, token.LastFour, token.ParentID, timestamp(token.ExpiresAt), timestampOf(token.LastUsedAt), timestampOf(token.RotatedAt),
				revocation(token.Revocation))
		}
	})
}

const executionPath = "/executions/%s"

func (a *app) revokeCommand(use, short, path string) *cobra.Command {
	var in struct {
		Reason      string `json:"reason"`
		Descendants bool   `json:"descendants,omitempty"`
	}
	cmd := command(use, short, 1, func(ctx context.Context, args []string) error {
		out, err := call[tokens.Revoked](ctx, a, http.MethodDelete, route(path, args[0]), in)
		if err != nil {
			return err
		}
		return show(a, out, func(t table) {
			if t.announced(out.Announced, in.Descendants) {
				return
			}
			t.row(fmt.Sprintf("In force on every replica. Tokens revoked: %d.", out.Tokens))
			if out.KeysLeft.Total > 0 {
				t.keys("Access keys and tokens that still work, and that --descendants would end", out.KeysLeft)
			}
		})
	})
	if path != executionPath {
		cmd.Flags().BoolVar(&in.Descendants, "descendants", false, descendantsUsage)
	}
	cmd.Flags().StringVar(&in.Reason, "reason", "", "why, for the record")
	return cmd
}

func (a *app) rotateSigningKeyCommand() *cobra.Command {
	var in tokens.Rotation
	cmd := command("rotate-key", "Sign with a new key; existing tokens keep working", 0, func(ctx context.Context, _ []string) error {
		out, err := call[tokens.Rotated](ctx, a, http.MethodPost, "/management/signing-keys/rotate", in)
		if err != nil {
			return err
		}
		return show(a, out, func(t table) { t.row(fmt.Sprintf("Signing with %s. Tokens revoked: %d.", out.KeyID, out.Tokens)) })
	})
	cmd.Flags().BoolVar(&in.RevokeOld, "revoke-old", false, "withdraw the earlier keys too, which revokes every existing token")
	cmd.Flags().StringVar(&in.Reason, "reason", "", "why, for the record")
	return cmd
}

const tokenScopePath = "/management/token-scopes/%s"

func (a *app) listTokenScopes(ctx context.Context, _ []string) error {
	scopes, err := get[ops.List[catalog.TokenScope]](ctx, a, "/management/token-scopes")
	if err != nil {
		return err
	}
	return show(a, scopes, func(t table) {
		t.row("SCOPE", "LIFETIME", "AT MOST", "REFRESHES", "ISSUES", "MAY")
		for _, s := range scopes.Data {
			t.row(s.Name, lifetime(s.DefaultTTLSeconds), lifetime(s.MaxTTLSeconds), fmt.Sprint(s.Refreshes), cmp.Or(strings.Join(s.Issues, ","), "-"), s.Description)
		}
	})
}

func lifetime(seconds int64) string {
	const day = 24 * 60 * 60
	if seconds%day == 0 {
		return fmt.Sprintf("%d d", seconds/day)
	}
	return fmt.Sprintf("%d s", seconds)
}

func (a *app) putTokenScopeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "put NAME [POLICY_FILE]", Short: "Add a scope, or change what you give of one", Args: cobra.RangeArgs(1, 2),
		Example: "  lockstep service-account scope put portal --issues customer",
	}
	flags := cmd.Flags()
	description := flags.String("description", "", "what it allows, in words")
	usual := flags.Float64("default-ttl-days", 0, "the usual lifetime of its tokens (at first the longest)")
	longest := flags.Float64("max-ttl-days", 0, "the longest lifetime, up to 365 (at first 90)")
	refreshes := flags.Bool("refreshes", false, "let its tokens be refreshed; --refreshes=false stops that")
	issues := flags.StringSlice("issues", nil, `the scopes whose tokens its own may issue and revoke, or "" for none`)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		in := tokens.ScopeChange{
			Description: ifGiven(cmd, "description", description), Refreshes: ifGiven(cmd, "refreshes", refreshes), Issues: ifGiven(cmd, "issues", issues),
			DefaultTTLDays: ifGiven(cmd, "default-ttl-days", usual), MaxTTLDays: ifGiven(cmd, "max-ttl-days", longest),
		}
		if len(args) > 1 {
			if in.Policy, err = textfile.Read(args[1]); err != nil {
				return err
			}
			if !json.Valid(in.Policy) {
				return fmt.Errorf("%s is not JSON; `lockstep policy check` says where", args[1])
			}
		}
		if _, err := call[catalog.TokenScope](cmd.Context(), a, http.MethodPut, route(tokenScopePath, args[0]), in); err != nil {
			return err
		}
		return a.done("The scope %s is in force on every replica.", args[0])
	}
	return cmd
}

// ifGiven returns a flag's value, or nil if the command line leaves the flag out.
func ifGiven[T any](cmd *cobra.Command, flag string, value *T) *T {
	if !cmd.Flags().Changed(flag) {
		return nil
	}
	return value
}
