package cli

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
)

func (a *app) explainCommand() *cobra.Command {
	var in gateways.Question
	cmd := command("explain METHOD PATH", "Say what a gateway makes of a request, and why", 2, func(ctx context.Context, args []string) (err error) {
		in.Method, in.Path = args[0], args[1]
		if in.Token == "-" {
			if in.Token, err = a.readSecret("Token"); err != nil {
				return err
			}
		}
		out, err := call[gateways.Explanation](ctx, a, http.MethodPost, "/management/explain", in)
		if err != nil {
			return err
		}
		return show(a, out, func(t table) { explanationRows(t, out) })
	})
	cmd.Long = `Decide a request as a gateway would, without sending it, and print the route, the verdict and its cause.
PATH may have a query. Give a whole URL if routes or policies depend on the host or on TLS.
Without --token or --principal, the request has no credential. The command exits 0 whatever the verdict.`
	cmd.Example = `  lockstep explain --gateway orders --principal service-account/acme GET /orders/7`
	flags := cmd.Flags()
	flags.StringVar(&in.Gateway, "gateway", "", "the gateway's name (default the only one)")
	flags.StringVar(&in.Token, "token", "", "the request's bearer token; - reads it from standard input")
	flags.StringVar(&in.Principal, "principal", "", "in place of a token: an ARN, a user's name, role/NAME or service-account/NAME")
	flags.StringVar(&in.SourceIP, "source-ip", "", "the client's address (default in doubt)")
	return cmd
}

func explanationRows(t table, e gateways.Explanation) {
	t.row("gateway", e.Gateway)
	for _, r := range e.Routes {
		t.row("route", r.Match)
		t.row("needs", r.Needs)
	}
	if len(e.Routes) == 0 {
		t.row("route", "none")
	}
	if e.Principal != "" {
		t.row("principal", e.Principal)
	}
	t.row("verdict", fmt.Sprintf("%s (%s)", e.Decision, strings.TrimSpace(fmt.Sprint(e.Status, " ", e.Code))))
	t.row("reason", e.Reason)
	label := "statement"
	for line := range strings.Lines(e.Statement) {
		t.row(label, strings.TrimSuffix(line, "\n"))
		label = ""
	}
}
