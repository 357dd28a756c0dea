// Package ruleset holds the rules by which gateways decide: the OIDC issuers, and each
// gateway's routes and token rule. A [Set] is such rules as a file spells them, and a
// [Book] has those that are in force in one process.
//
// What the database holds says whose rules those are:
//
//	nothing    the process's own file; a public route needs no lease
//	an intent  the process's own file, under the lease; the first apply is waiting for everyone to know
//	a set      that set, under the lease
package ruleset

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// maxBytes is the size of the largest set, as Text writes it.
const maxBytes = 512 << 10

// Set is the part of a settings file that all replicas must share.
type Set struct {
	Auth     Auth      `toml:"auth,omitzero"`
	Gateways []Gateway `toml:"gateway,omitzero"`
	// Scopes have a table of their own, so a stored set has none.
	Scopes []Scope `toml:"scope,omitzero"`
}

// Auth is the table that holds the issuers.
type Auth struct {
	OIDC []OIDC `toml:"oidc,omitzero"`
}

// Gateway is one gateway's rules. docs/gateways.md describes each setting.
type Gateway struct {
	Name string `toml:"name"`
	// Where applied rules leave AccountID, Service or Region empty, a replica's own file gives it.
	AccountID string `toml:"account_id,omitzero"`
	Service   string `toml:"service,omitzero"`
	Region    string `toml:"region,omitzero"`

	Issuers     []string     `toml:"issuers,omitzero"`
	Audience    []string     `toml:"audience,omitzero"`
	CORSOrigins []string     `toml:"cors_origins,omitzero"`
	PassClaims  []string     `toml:"pass_claims,omitzero"`
	Routes      []route.Rule `toml:"route,omitzero"`

	// DynamoDB means that the gateway works out its own routes. Only a settings file says so.
	DynamoDB bool `toml:"-"`
}

// Scope is a scope of service tokens. docs/tokens.md describes each setting.
type Scope struct {
	Name           string   `toml:"name"`
	Description    string   `toml:"description,omitzero"`
	DefaultTTLDays *float64 `toml:"default_ttl_days,omitzero"`
	MaxTTLDays     *float64 `toml:"max_ttl_days,omitzero"`
	Refreshes      bool     `toml:"refreshes,omitzero"`
	Issues         []string `toml:"issues,omitempty"`
	Policy         string   `toml:"policy,multiline"`
}

// Parse reads a set, and refuses every other setting. It does not validate the set.
func Parse(text string) (s Set, err error) {
	err = toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&s)
	if strict, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		return s, fmt.Errorf("the key %q is not one of the rules", strings.Join(strict.Errors[0].Key(), "."))
	}
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := e.Position()
		return s, fmt.Errorf("line %d: %w", line, err)
	}
	return s, err
}

// Text returns s as a settings file.
func (s Set) Text() string {
	return strings.Replace(encode(s), "[auth]\n[[auth.oidc]]", "[[auth.oidc]]", 1)
}

func encode[T any](table T) string {
	text, _ := toml.Marshal(table) // It holds only strings, numbers, lists and tables.
	return string(text)
}

func (s Set) gateway(name string) (Gateway, bool) {
	if i := slices.IndexFunc(s.Gateways, func(g Gateway) bool { return g.Name == name }); i >= 0 {
		return s.Gateways[i], true
	}
	return Gateway{}, false
}

// Validate reports every issuer and gateway that is wrong, by name. It reads no file.
func (s Set) Validate() error {
	errs := []error{validateOIDC(s.Auth.OIDC)}
	for i, g := range s.Gateways {
		_, faults := s.compile(g)
		if _, twice := (Set{Gateways: s.Gateways[:i]}).gateway(g.Name); twice {
			faults = append(faults, errors.New("another gateway has this name"))
		}
		for _, fault := range faults {
			errs = append(errs, fmt.Errorf("gateway %q: %w", g.Name, fault))
		}
	}
	return errors.Join(errs...)
}

// CheckSize refuses a set that is too large to apply.
func (s Set) CheckSize() error {
	if n := len(s.Text()); n > maxBytes {
		return fmt.Errorf("the rules take %d bytes, and the limit is %d", n, maxBytes)
	}
	return nil
}

var (
	// As a browser sends it, which is in lower case and has no path.
	corsOrigin    = regexp.MustCompile(`^(\*|[a-z][a-z0-9+.-]*://[a-z0-9_.:\[\]-]+)$`)
	gatewayName   = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,63}$`)
	gatewayRegion = regexp.MustCompile(`^[a-z0-9-]{0,64}$`)
)

// compile returns the routes of g, and all that is wrong with g beside the issuers of s.
func (s Set) compile(g Gateway) (routes *route.Table, faults []error) {
	check := func(ok bool, format string, args ...any) {
		if !ok {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	check(gatewayName.MatchString(g.Name), "name must be 1 to 64 letters, digits, '_', '-' and '.'")
	check(g.AccountID == "" || auth.ValidAccountID(g.AccountID), "account_id must be 12 digits")
	check(gatewayRegion.MatchString(g.Region), "region must look like us-east-1")
	for _, origin := range g.CORSOrigins {
		check(corsOrigin.MatchString(origin), "cors_origins takes * or the likes of https://app.example, in lower case and without a path, not %q", origin)
	}
	check(!g.DynamoDB || g.Routes == nil && g.CORSOrigins == nil && g.PassClaims == nil, "a dynamodb gateway takes no routes, cors_origins or pass_claims")
	_, err := claimsOf(g.PassClaims)
	check(err == nil, "%w", err)
	routes, err = route.Compile(g.Routes)
	check(err == nil, "%w", err)
	err = s.CheckTokenRule(g.TokenRule())
	check(err == nil, "%w", err)
	err = s.CheckTokensAreChosen(g.TokenRule(), inTOML)
	check(err == nil || !g.takesCredentials(), "%w", err)
	return routes, faults
}
