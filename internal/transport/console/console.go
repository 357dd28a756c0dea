// Package console is the web console. Like every transport it only decodes, calls
// an operation and encodes: each page is a function that reads through the
// operations and returns a ui.Page, whose forms call the operations that write.
package console

import (
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/operation/signin"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/operation/vitals"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Root is the console's address. Everything else of it is underneath.
const Root = "/console"

const (
	signInPath          = Root + "/login"
	cachePath           = Root + "/cache"
	accountsPath        = Root + "/accounts"
	simulatorPath       = Root + "/simulator"
	explainPath         = simulatorPath + "/gateway"
	gatewaysPath        = Root + "/gateways"
	serviceAccountsPath = Root + "/service-accounts"
	connectionsPath     = Root + "/connections"
	auditPath           = Root + "/audit"
	leakedKeyPath       = Root + "/leaked-key"
	operatorsPath       = Root + "/operators"
)

// Config is the services that the console is a face of.
type Config struct {
	Edge        *edge.Edge
	SignIn      *signin.Service
	Vitals      *vitals.Monitor
	Admin       *admin.Service
	IAM         *iam.Service
	Tokens      *tokens.Service
	Connections *connections.Service
	Gateways    *gateways.Service

	ReplicaID string
	// ExternalURL is the fleet's public base URL, or empty.
	ExternalURL string
	Logger      *slog.Logger
}

type console struct {
	Config
	mux     http.ServeMux
	origins http.CrossOriginProtection
}

// New returns the handler of Root and all that is under it.
func New(cfg Config) (http.Handler, error) {
	c := &console{Config: cfg}
	if external, err := url.Parse(cfg.ExternalURL); err == nil && external.Host != "" {
		if err := c.origins.AddTrustedOrigin(external.Scheme + "://" + external.Host); err != nil {
			return nil, err
		}
	}
	c.mux.HandleFunc("GET "+ui.StaticPath+"{name}", ui.Static)
	c.mux.Handle("GET "+Root+"/{$}", http.RedirectHandler(Root, http.StatusSeeOther))
	c.mux.Handle(signInPath, c.open(signInPage))
	c.mux.Handle("POST "+Root+"/logout", c.guarded((*visit).signOut))
	for pattern, build := range pages() {
		c.mux.Handle(pattern, c.guarded(func(v *visit) { v.serve(build) }))
	}
	return c, nil
}

func pages() map[string]page {
	const account = accountsPath + "/{account}"
	return map[string]page{
		Root:                        fleetPage,
		lostPath:                    lostPage,
		cachePath:                   cachePage,
		auditPath:                   auditPage,
		leakedKeyPath:               leakedKeyPage,
		operatorsPath:               operatorsPage,
		accountsPath:                accountsPage,
		account:                     inAccount(identitiesPage),
		account + "/{kinds}":        inAccount(identitiesPage),
		account + "/{kinds}/{name}": inAccount(identityPage),
		account + "/{kinds}/{name}/policies/{policy}": inAccount(inlinePolicyPage),
		account + "/policies":                         inAccount(policiesPage),
		account + "/policies/{name}":                  inAccount(policyPage),
		account + "/settings":                         inAccount(accountSettingsPage),
		simulatorPath:                                 simulatorPage,
		explainPath:                                   explainPage,
		gatewaysPath:                                  gatewaysPage,
		serviceAccountsPath:                           serviceAccountsPage,
		serviceAccountsPath + "/{id}":                 serviceAccountPage,
		connectionsPath:                               connectionsPage,
		connectionsPath + "/{kind}/{name}":            connectionPage,
		Root + "/password":                            passwordPage,
		Root + "/":                                    missingPage,
	}
}

// ServeHTTP sets the headers first, so that redirects and errors carry them too.
func (c *console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	h.Set("Referrer-Policy", "same-origin") // With no-referrer, forms would be sent with "Origin: null".
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	c.mux.ServeHTTP(w, r)
}

var errNoPage = apierr.NotFound("The console has no such page.")

func missingPage(*visit) (*ui.Page, error) { return nil, errNoPage }

func menu(path string) []ui.MenuGroup {
	link := func(text, target string) ui.Link {
		return ui.Link{Text: text, URL: target, Current: path == target || target != Root && strings.HasPrefix(path, target+"/")}
	}
	return []ui.MenuGroup{
		{Title: "Operate", Links: []ui.Link{link("Fleet", Root), link("Cache", cachePath), link("Audit trail", auditPath), link("Operators", operatorsPath)}},
		{Title: "Access", Links: []ui.Link{link("Gateways", gatewaysPath), link("Accounts", accountsPath), link("Why was this denied?", simulatorPath)}},
		{Title: "Credentials", Links: []ui.Link{link("Service accounts", serviceAccountsPath), link("Connections", connectionsPath), link("Leaked key", leakedKeyPath)}},
	}
}
