package cli

import (
	"context"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
)

const oidcRevocationsPath = "/management/oidc/revocations"

func (a *app) oidcCommand() *cobra.Command {
	return family("oidc", "Revoke the tokens of OIDC providers", a.revokeOIDCCommand(), a.listOIDCRevocationsCommand(),
		command("lift ID", "Delete a revocation, so that the tokens that it names pass again", 1, func(ctx context.Context, args []string) error {
			out, err := call[catalog.OIDCRevocation](ctx, a, http.MethodDelete, route(oidcRevocationsPath+"/%s", args[0]), ops.None{})
			if err != nil {
				return err
			}
			return show(a, out, func(t table) { t.row(fmt.Sprintf("Lifted on every replica, for the %s %s.", out.Kind, out.Value)) })
		}))
}

func (a *app) revokeOIDCCommand() *cobra.Command {
	var in tokens.OIDCRevocation
	cmd := command("revoke", "Refuse the tokens issued until now to a subject, session or client, and end their role sessions", 0, func(ctx context.Context, _ []string) error {
		out, err := call[tokens.OIDCRevoked](ctx, a, http.MethodPost, oidcRevocationsPath, in)
		if err != nil {
			return err
		}
		return show(a, out, func(t table) {
			if t.announced(out.Announced, false) {
				return
			}
			t.row(fmt.Sprintf("In force on every replica, for tokens issued until %s. Role sessions ended: %d.", timestamp(out.IssuedUntil), out.Sessions))
		})
	})
	cmd.Example = "  lockstep oidc revoke --issuer https://id.example.com/ --subject alice"
	flags := cmd.Flags()
	flags.StringVar(&in.Issuer, "issuer", "", "the provider, as in the settings")
	flags.StringVar(&in.Subject, "subject", "", "the tokens' sub")
	flags.StringVar(&in.SessionID, "session-id", "", "or their sid")
	flags.StringVar(&in.ClientID, "client-id", "", "or the client that they were issued to")
	flags.StringVar(&in.Reason, "reason", "", "why, for the record")
	return cmd
}

func (a *app) listOIDCRevocationsCommand() *cobra.Command {
	const pageSize = 1000
	var issuer, value string
	cmd := command("revocations", "List the revocations on record, newest first", 0, func(ctx context.Context, _ []string) error {
		all := ops.List[catalog.OIDCRevocation]{Data: []catalog.OIDCRevocation{}}
		for query := (url.Values{"issuer": {issuer}, "value": {value}, "limit": {fmt.Sprint(pageSize)}}); ; {
			page, err := get[ops.List[catalog.OIDCRevocation]](ctx, a, oidcRevocationsPath+"?"+query.Encode())
			if err != nil {
				return err
			}
			if all.Data = append(all.Data, page.Data...); len(page.Data) < pageSize {
				break
			}
			query.Set("before", fmt.Sprint(page.Data[pageSize-1].ID))
		}
		return show(a, all, func(t table) {
			t.row("ID", "ISSUER", "KIND", "VALUE", "ISSUED UNTIL", "REVOKED")
			for _, r := range all.Data {
				t.row(fmt.Sprint(r.ID), r.Issuer, string(r.Kind), r.Value, timestamp(r.IssuedUntil), revocation(r.Revocation))
			}
		})
	})
	cmd.Flags().StringVar(&issuer, "issuer", "", "only this provider's")
	cmd.Flags().StringVar(&value, "value", "", "only those of this subject, session or client")
	return cmd
}
