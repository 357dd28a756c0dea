package ruleset

import (
	"fmt"
	"net/textproto"
	"slices"
	"strings"
)

// ClaimPrefix starts the name of each header that carries a claim.
const ClaimPrefix = "Lockstep-Claim-"

const maxClaims, maxClaimName = 16, 128

// A Claim is one of a gateway's pass_claims, and the header that carries it.
type Claim struct{ Name, Header string }

// claimsOf names each header with only letters, digits and hyphens, since proxies drop any other.
func claimsOf(names []string) (claims []Claim, _ error) {
	if len(names) > maxClaims {
		return nil, fmt.Errorf("pass_claims may have at most %d names, not %d", maxClaims, len(names))
	}
	for _, name := range names {
		words := strings.FieldsFunc(name, func(r rune) bool { return (r < '0' || r > '9') && (r|0x20 < 'a' || r|0x20 > 'z') })
		if len(words) == 0 || len(name) > maxClaimName {
			return nil, fmt.Errorf("each of pass_claims needs an ASCII letter or digit, in at most %d bytes; %.128q does not fit", maxClaimName, name)
		}
		header := textproto.CanonicalMIMEHeaderKey(ClaimPrefix + strings.Join(words, "-"))
		if i := slices.IndexFunc(claims, func(c Claim) bool { return c.Header == header }); i >= 0 {
			return nil, fmt.Errorf("pass_claims has %q and %q, which would both be sent as %s", claims[i].Name, name, header)
		}
		claims = append(claims, Claim{name, header})
	}
	return claims, nil
}
