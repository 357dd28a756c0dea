package policy

import (
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
)

// A Holder is the sort of principal that a document applies to.
type Holder uint8

// The holders.
const (
	AnyHolder      Holder = iota // not known
	IdentityHolder               // a user, a group, a role or a session
	ScopeHolder                  // a service account
	IssuerHolder                 // an OIDC token
)

// ownKeys are Lockstep's keys, which no service can supply, and holderKeys those that
// each holder has of them and of the other keys that describe a principal. An
// identity also has all of AWS's.
var (
	ownKeys    = strings.Fields(`lockstep:subject lockstep:permissions lockstep:scope lockstep:serviceaccount lockstep:metadata/`)
	holderKeys = map[Holder][]string{
		IdentityHolder: strings.Fields(`lockstep:scope lockstep:serviceaccount lockstep:metadata/`),
		ScopeHolder: strings.Fields(`lockstep:scope lockstep:serviceaccount lockstep:metadata/
			aws:principalarn aws:principalaccount aws:principaltype aws:userid aws:principalisawsservice`),
		IssuerHolder: strings.Fields(`lockstep:subject lockstep:permissions aws:principalaccount aws:principalisawsservice`),
	}
)

// stem returns a key up to and including its first slash.
func stem(key string) string {
	if slash := strings.IndexByte(key, '/'); slash >= 0 {
		return key[:slash+1]
	}
	return key
}

// key reviews a condition key or a variable. holdsIfMissing says whether the test
// that reads it passes for a request that lacks it.
func (r *review) key(at *node, written string, holdsIfMissing bool) {
	key, deny := strings.ToLower(written), r.c.current.deny
	if r.claimKey(at, written, key) || r.ownKey(at, written, key) {
		return
	}
	// AWS saves a policy whatever its keys. Here one is refused if, for want of the
	// key, a Deny would never apply or an Allow's misspelt test would always pass.
	deadDeny, misspelt := Warning, Warning
	if deny && !holdsIfMissing {
		deadDeny = Refused
	}
	if deny != holdsIfMissing {
		misspelt = Refused
	}
	service, name, _ := strings.Cut(key, ":")
	name, _, _ = strings.Cut(name, "/")
	switch k, known := FindKey(key); {
	case k.Absent != "" && DescribesPrincipal(key):
		r.add(deadDeny, at, "%s is never present here: %s", quote(written), k.Absent)
	case k.Absent != "":
		r.add(Warning, at, "%s is never present here, unless your service supplies it: %s", quote(written), k.Absent)
	case known && DescribesPrincipal(key) && r.Holder > IdentityHolder && !slices.Contains(holderKeys[r.Holder], key):
		r.add(deadDeny, at, "%s is never present for a bearer token, which has %s", quote(written), strings.Join(holderKeys[r.Holder], ", "))
	case known, strings.TrimSpace(service) != "aws" && knownActions[strings.TrimSpace(service)] == nil:
	case strings.Contains(name, ":"):
		r.add(Refused, at, "%s has more than one colon", quote(written))
	case r.wants(misspelt):
		r.add(misspelt, at, "%s is never present here: it is not one of AWS's keys%s", quote(written), suggest(stem(written), keyNames))
	}
}

// claimKey reviews a key if it is an identity provider's, and reports whether it is.
func (r *review) claimKey(at *node, written, key string) bool {
	provider, claim, ok := r.Providers.claim(key)
	switch claims := r.Providers[provider]; {
	case !ok:
	case r.Holder > IdentityHolder:
		r.add(Refused, at, "%s is never present: a provider's claims are keys only for the role sessions that its tokens obtain", quote(written))
	case !slices.Contains(claims, claim):
		r.add(Refused, at, "%s is never present: of that provider's claims only %s become keys; add it to the provider's condition_claims",
			quote(written), strings.Join(claims, ", "))
	}
	return ok
}

// ownKey reviews a key if it is Lockstep's or a misspelling of one, and reports whether it is.
func (r *review) ownKey(at *node, written, key string) bool {
	name := stem(key)
	if len(name) > maxQuoted {
		name = name[:maxQuoted]
	}
	if !strings.HasPrefix(key, "lockstep:") && spelling.Corrected(name, ownKeys) == "" {
		return false
	}
	present := ownKeys
	if r.Holder != AnyHolder {
		present = slices.DeleteFunc(slices.Clone(ownKeys), func(k string) bool { return !slices.Contains(holderKeys[r.Holder], k) })
	}
	if !slices.Contains(present, name) || key == "lockstep:metadata/" {
		r.add(Refused, at, "%s is never present: Lockstep's keys for this policy are %s%s",
			quote(written), strings.Join(present, ", "), spelling.Hint("%q", spelling.Nearest(name, present)))
	}
	return true
}
