package issuers

import "testing"

func TestOnlyATenantsClaimConfinesASharedIssuer(t *testing.T) {
	for _, c := range []struct {
		issuer, claim    string
		shared, confined bool
	}{
		{"https://token.actions.githubusercontent.com", "repository_owner_id", true, true},
		{"https://token.actions.githubusercontent.com", "ref", true, false},
		{"https://GitLab.com/", "", true, false},
		{"accounts.google.com", "hd", true, true},
		{"https://accounts.google.com", "email_verified", true, false},
		{"https://oidc.vercel.com", "", true, true},
		{"https://token.actions.githubusercontent.com/an-enterprise", "", false, false},
		{"https://gitlab.example.com", "", false, false},
	} {
		s, shared := Lookup(c.issuer)
		if confined := s.ConfinedBy(map[string]string{c.claim: "x"}); shared != c.shared || confined != c.confined {
			t.Errorf("%s with %q: shared %t, confined %t", c.issuer, c.claim, shared, confined)
		}
	}
}
