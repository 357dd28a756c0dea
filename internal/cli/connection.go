package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

func (a *app) connectionCommands() []*cobra.Command {
	return []*cobra.Command{family("connection", "Manage OAuth connections to other services",
		a.putConnectionCommand(),
		command("list", "List the connections", 0, a.listConnections),
		onConnection("get", "Show a connection, without its secrets", func(ctx context.Context, ref connections.Ref) error {
			return a.showConnection(get[connections.Connection](ctx, a, connectionPath(ref)))
		}),
		onConnection("connect", "Print the URL at which a person authorizes a connection", a.connectConnection),
		onConnection("token", "Print a connection's access token", a.connectionToken),
		onConnection("refresh", "Replace a connection's token on every replica", func(ctx context.Context, ref connections.Ref) error {
			c, err := call[connections.Connection](ctx, a, http.MethodPost, connectionPath(ref)+"/refresh", ops.None{})
			if err == nil {
				a.note("A new token for %s is in force on every replica.", ref)
			}
			return a.showConnection(c, err)
		}),
		a.connectionEventsCommand(),
		onConnection("delete", "Delete a connection and its token; its history stays", func(ctx context.Context, ref connections.Ref) error {
			if _, err := call[ops.None](ctx, a, http.MethodDelete, connectionPath(ref), ops.None{}); err != nil {
				return err
			}
			return a.done("Deleted connection %s on every replica.", ref)
		}),
	)}
}

// onConnection returns a command that takes KIND/NAME, as one argument or two.
func onConnection(verb, short string, run func(context.Context, connections.Ref) error) *cobra.Command {
	return &cobra.Command{
		Use: verb + " KIND/NAME", Short: short,
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := connections.ParseRef(strings.Join(args, "/"))
			if err != nil {
				return fmt.Errorf("%w; usage: %s", err, cmd.UseLine())
			}
			return run(cmd.Context(), ref)
		},
	}
}

func connectionPath(ref connections.Ref) string {
	return route("/management/connections/%s/%s", ref.Kind, ref.Name)
}

func (a *app) putConnectionCommand() *cobra.Command {
	var (
		in         connections.Spec
		readSecret bool
	)
	cmd := onConnection("put", "Create or replace a connection", func(ctx context.Context, ref connections.Ref) (err error) {
		if in.Grant == "" {
			return errors.New("--grant is required: authorization_code or client_credentials")
		}
		if readSecret {
			if in.ClientSecret, err = a.readSecret("Client secret"); err != nil {
				return err
			}
		}
		return a.showConnection(call[connections.Connection](ctx, a, http.MethodPut, connectionPath(ref), in))
	})
	cmd.Aliases = []string{"create"}
	f := cmd.Flags()
	f.StringVar((*string)(&in.Grant), "grant", "", "authorization_code or client_credentials")
	f.StringVar(&in.AuthorizeURL, "authorize-url", "", "the provider's authorization endpoint")
	f.StringVar(&in.TokenURL, "token-url", "", "the provider's token endpoint")
	f.StringVar(&in.ClientID, "client-id", "", "the client's id at the provider")
	f.BoolVar(&readSecret, "client-secret-stdin", false, "read the client's secret from standard input (default: keep the stored one)")
	f.StringVar((*string)(&in.ClientAuth), "client-auth", "", "where the secret is sent: basic (default) or post")
	f.StringSliceVar(&in.Scopes, "scope", nil, "a scope to ask for; repeat it, or separate with commas")
	f.StringToStringVar(&in.TokenParams, "token-param", nil, "NAME=VALUE to add to token requests, such as audience")
	f.StringVar(&in.Issuer, "issuer", "", "the iss that the provider's callbacks must carry (default: none, or one that the token URL lies under)")
	f.BoolVar(&in.NoPKCE, "no-pkce", false, "leave out PKCE, for a provider that refuses it")
	f.BoolVar(&in.UnescapedBasic, "unescaped-basic", false, "send the id and secret in the Authorization header without escaping them")
	f.IntVar(&in.DefaultLifetimeSeconds, "default-lifetime-seconds", 0, "assumed of a token whose provider states none (default: the fleet's setting)")
	f.StringVar(&in.AccountID, "account-id", "", "its account (default: unchanged, or the default account)")
	return cmd
}

func (a *app) showConnection(c connections.Connection, err error) error {
	if err != nil {
		return err
	}
	return show(a, c, func(t table) {
		t.row("connection", c.String())
		t.row("arn", c.ARN)
		t.row("status", connectionStatus(c))
		t.row("grant", string(c.Grant))
		t.row("authorize_url", cmp.Or(c.AuthorizeURL, "-"))
		t.row("token_url", c.TokenURL)
		t.row("client_id", c.ClientID)
		t.row("scopes", cmp.Or(strings.Join(c.Scopes, " "), "-"))
		t.row("options", cmp.Or(c.OptionsText(), "-"))
		t.row("expires_at", timestamp(c.ExpiresAt))
		t.row("next_refresh_at", timestamp(c.NextRefreshAt))
		t.row("last_error", cmp.Or(c.LastError, "-"))
	})
}

func connectionStatus(c connections.Connection) string {
	if c.BreakerOpen {
		return string(c.Status) + " (breaker open)"
	}
	return string(c.Status)
}

func (a *app) listConnections(ctx context.Context, _ []string) error {
	list, err := get[ops.List[connections.Connection]](ctx, a, "/management/connections")
	if err != nil {
		return err
	}
	return show(a, list, func(t table) {
		t.row("CONNECTION", "ACCOUNT", "GRANT", "STATUS", "EXPIRES")
		for _, c := range list.Data {
			t.row(c.String(), c.AccountID, string(c.Grant), connectionStatus(c), timestamp(c.ExpiresAt))
		}
	})
}

func (a *app) connectConnection(ctx context.Context, ref connections.Ref) error {
	consent, err := call[connections.Consent](ctx, a, http.MethodPost, connectionPath(ref)+"/connect", ops.None{})
	if err != nil {
		return err
	}
	a.note("Open this URL in a browser. The provider must allow the redirect URI %s.", consent.RedirectURI)
	return show(a, consent, func(t table) { t.row(consent.AuthorizeURL) })
}

func (a *app) connectionToken(ctx context.Context, ref connections.Ref) error {
	token, err := get[connections.AccessToken](ctx, a, route("/v1/connections/%s/%s/token", ref.Kind, ref.Name))
	if err != nil {
		return err
	}
	return show(a, token, func(t table) { t.row(token.AccessToken) })
}

func (a *app) connectionEventsCommand() *cobra.Command {
	var (
		limit int
		since string
	)
	cmd := onConnection("events", "List a connection's history, newest first", func(ctx context.Context, ref connections.Ref) error {
		if ago, err := time.ParseDuration(since); err == nil {
			since = timestamp(time.Now().Add(-ago))
		}
		query := url.Values{"limit": {fmt.Sprint(limit)}, "since": {since}}
		events, err := get[ops.List[history.Event]](ctx, a, connectionPath(ref)+"/events?"+query.Encode())
		if err != nil {
			return err
		}
		return show(a, events, func(t table) {
			t.row("TIME", "EVENT", "ACTOR", "PROVIDER", "CAUSE")
			for _, e := range events.Data {
				t.row(timestamp(e.OccurredAt), string(e.Type), e.Actor, e.IDPHost, cmp.Or(e.Detail.Reason, e.Detail.ErrorCode, e.Detail.ErrorClass, "-"))
			}
		})
	})
	cmd.Aliases = []string{"history"}
	cmd.Flags().IntVar(&limit, "limit", 100, "at most this many, up to 1000")
	cmd.Flags().StringVar(&since, "since", "", "only from this RFC 3339 time, or this long ago, such as 2h")
	return cmd
}
