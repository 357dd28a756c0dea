package ruleset

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// An Edition is the rules that are in force in a process for a time. It never changes.
type Edition struct {
	Stored catalog.StoredRules
	// Set is the applied set or, until there is one, the process's own.
	Set Set
	// Gateways has those of Set and those of the process's own file.
	Gateways map[string]*Compiled
	// EmbeddedFault, if set, is an embedding service's refusal of every OIDC token.
	EmbeddedFault error

	own Set
	// issuers are those of Set that the process can use, with its own paths.
	issuers []OIDC
	// unusable says why the process cannot use each of the others.
	unusable map[string]error
	// faults says in words all that the process cannot use.
	faults []string
}

// Compiled is one gateway's rules, ready to decide by.
type Compiled struct {
	Gateway
	Table  *route.Table
	Tokens auth.TokenRule
	Claims []Claim
	// Fault, if set, is the gateway's refusal of every request.
	Fault error
}

// newEdition combines what is stored with a process's own file. embedded is nil in a replica.
func newEdition(stored catalog.StoredRules, own Set, embedded *auth.TokenRule) *Edition {
	e := &Edition{Stored: stored, Set: own, own: own, Gateways: map[string]*Compiled{}, unusable: map[string]error{}}
	var unreadable error
	if stored.Applied {
		if e.Set, unreadable = Parse(stored.Document); unreadable != nil {
			e.Set = Set{}
			e.faults = append(e.faults, "cannot read the applied rules, which a newer release may have written: "+unreadable.Error())
		}
	}
	for _, o := range e.Set.Auth.OIDC {
		e.addIssuer(o, own)
	}
	if embedded != nil {
		if err := e.Set.CheckTokensAreChosen(*embedded, InGo); err != nil {
			e.EmbeddedFault = e.refuse("OIDC tokens", "the service has not chosen among the fleet's issuers", err)
		}
		return e
	}
	for _, g := range e.Set.Gateways {
		mine, _ := own.gateway(g.Name)
		e.Gateways[g.Name] = e.compile(g, mine)
	}
	for _, g := range own.Gateways {
		if e.Gateways[g.Name] != nil {
			continue
		}
		why := "the applied rules leave this gateway out"
		if unreadable != nil {
			why = "the applied rules cannot be read"
		}
		e.Gateways[g.Name] = &Compiled{Gateway: Gateway{Name: g.Name, DynamoDB: g.DynamoDB}, Fault: e.refuse(requestsOf(g), why, nil)}
	}
	return e
}

func requestsOf(g Gateway) string { return "the requests of gateway " + g.Name }

// refuse notes a fault, and returns its refusal. Clients see why, but not the cause,
// which may name a path.
func (e *Edition) refuse(what, why string, cause error) error {
	fault := fmt.Sprintf("refuses %s, because %s", what, why)
	refusal := apierr.New(http.StatusServiceUnavailable, "RulesUnusable", "this replica %s", fault)
	if cause != nil {
		fault += ": " + cause.Error()
	}
	e.faults, refusal.Cause = append(e.faults, fault), errors.New(fault)
	return refusal
}

func (e *Edition) addIssuer(o OIDC, own Set) {
	var mine OIDC
	if i := slices.IndexFunc(own.Auth.OIDC, func(other OIDC) bool { return other.Issuer == o.Issuer }); i >= 0 {
		mine = own.Auth.OIDC[i]
	}
	err := o.takePaths(mine)
	if err == nil {
		var p bearer.Provider
		if p, err = o.provider(); err == nil {
			err = p.CheckFiles()
		}
	}
	if err != nil {
		e.unusable[o.Issuer] = err
		e.faults = append(e.faults, fmt.Sprintf("cannot use the issuer %s: %v", o.Issuer, err))
		return
	}
	e.issuers = append(e.issuers, o)
}

// takePaths lets the paths in a process's own file win. That file alone says which token
// is sent where, or whoever may apply rules could have a host's secrets sent to them.
func (o *OIDC) takePaths(mine OIDC) error {
	if o.JWKSURL == "" {
		o.JWKSFile = cmp.Or(mine.JWKSFile, o.JWKSFile)
	}
	if o.JWKSFile != "" {
		o.CAFile, o.BearerTokenFile = "", ""
		return nil
	}
	o.CAFile = cmp.Or(mine.CAFile, o.CAFile)
	if mine.BearerTokenFile != "" && mine.JWKSURL == o.JWKSURL {
		o.BearerTokenFile = mine.BearerTokenFile
	} else if o.BearerTokenFile != "" {
		return errors.New("it needs a bearer_token_file, which only the replica's own file can name, beside the same issuer and jwks_url")
	}
	return nil
}

func (o OIDC) provider() (bearer.Provider, error) {
	issuer, policy, err := o.Settings()
	return bearer.Provider{Issuer: issuer, AccountID: o.AccountID, Policy: policy, ConditionClaims: o.ConditionClaims}, err
}

// compile readies g, given what the process's own file says of that gateway.
func (e *Edition) compile(g, mine Gateway) *Compiled {
	g.DynamoDB = mine.DynamoDB
	g.AccountID, g.Service, g.Region = cmp.Or(g.AccountID, mine.AccountID), cmp.Or(g.Service, mine.Service), cmp.Or(g.Region, mine.Region)
	table, faults := e.Set.compile(g)
	if g.DynamoDB && (g.AccountID != mine.AccountID || g.Region != mine.Region || g.Service != "") {
		faults = append(faults, errors.New("a dynamodb gateway's account_id and region name its upstream's tables, and so must be those of the replica's own file; it takes no service"))
	}
	// With the defaults spelt out, a new issuer passes nowhere before its edition is in force.
	c := &Compiled{Gateway: g, Table: table, Tokens: e.Set.Issuers().Resolve(g.TokenRule())}
	c.Claims, _ = claimsOf(g.PassClaims) // An error is among the faults.
	if i := slices.IndexFunc(c.Tokens.Issuers, func(issuer string) bool { return e.unusable[issuer] != nil }); i >= 0 && g.takesCredentials() {
		c.Fault = e.refuse(requestsOf(g), "it cannot use the issuer "+c.Tokens.Issuers[i], nil)
	} else if len(faults) > 0 {
		c.Fault = e.refuse(requestsOf(g), "their rules do not fit the replica's own settings", errors.Join(faults...))
	}
	return c
}

// ownIssuersError is for a process that is given a file which it cannot use.
func (e *Edition) ownIssuersError() error {
	if e.Stored.Applied {
		return nil
	}
	var errs []error
	for _, issuer := range slices.Sorted(maps.Keys(e.unusable)) {
		errs = append(errs, fmt.Errorf("auth.oidc: issuer %q: %w", issuer, e.unusable[issuer]))
	}
	return errors.Join(errs...)
}

// digests returns a digest of the issuers, if there are any, and one of each gateway.
// Paths are left out, since they may differ between hosts.
func (e *Edition) digests() map[string]string {
	all, issuers := map[string]string{}, slices.Clone(e.Set.Auth.OIDC)
	for i := range issuers {
		issuers[i].JWKSFile, issuers[i].CAFile, issuers[i].BearerTokenFile = "", "", ""
	}
	if len(issuers) > 0 {
		all[issuersSubject] = Set{Auth: Auth{issuers}}.Digest()
	}
	for _, g := range e.Set.Gateways {
		if c := e.Gateways[g.Name]; c != nil {
			all["gateway "+g.Name] = Set{Gateways: []Gateway{c.Gateway}}.Digest()
		}
	}
	return all
}
