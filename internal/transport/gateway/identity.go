package gateway

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// The identity headers. Each is always sent and never empty, since some proxies
// would otherwise let the client's own value through.
const (
	headerPrincipal = "Lockstep-Principal"
	headerAccount   = "Lockstep-Account"
	headerScope     = "Lockstep-Scope"
)

// An identity is the values of the identity headers.
type identity struct {
	principal, account, scope string
	// claims are the values of the claims that the gateway passes. Each is empty if the caller lacks it.
	claims []claim
}

type claim struct{ header, value string }

const none = "none"

var nobody auth.Principal

// anonymous returns everyone's identity on a public route.
func (rules *rules) anonymous() identity {
	return identity{"anonymous", none, none, rules.claimsOf(&nobody)}
}

func (rules *rules) identify(c *auth.Caller, account string) identity {
	return identity{headerText(c.String()), account, headerText(c.Scope), rules.claimsOf(c.Principal)}
}

func (rules *rules) claimsOf(p *auth.Principal) (claims []claim) {
	for _, passed := range rules.Claims {
		var values []string
		for _, value := range p.Claim(passed.Name) {
			if value != "" {
				values = append(values, strings.ReplaceAll(headerText(value), ",", "%2C"))
			}
		}
		claims = append(claims, claim{passed.Header, strings.Join(values, ",")})
	}
	return claims
}

// write sets the headers. A proxy that asks needs the empty ones too: Caddy would make up a value.
func (id identity) write(h http.Header, withEmpty bool) {
	for _, c := range id.claims {
		if c.value != "" || withEmpty {
			h[c.header] = []string{c.value}
		}
	}
	values := []string{id.principal, id.account, id.scope} // one allocation for the three
	h[headerPrincipal], h[headerAccount], h[headerScope] = values[0:1:1], values[1:2:2], values[2:3:3]
}

// headerText makes text fit for a header without two names becoming one: an
// identity provider chooses its subjects' spelling.
func headerText(text string) string {
	if text == "" {
		return none
	}
	for i := range len(text) {
		if c := text[i]; c <= ' ' || c > '~' || c == '%' {
			return url.PathEscape(text)
		}
	}
	return text
}
