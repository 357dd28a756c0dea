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
		{"https://accounts.google.com", "azp", true, false},
		{"https://sts.windows.net/9188040d-6c67-4c5b-b112-36a304b66dad/", "tid", true, false},
		{"https://sts.windows.net/9188040d-6c67-4c5b-b112-36a304b66dad/", "oid", true, true},
		{"https://appleid.apple.com", "", true, false},
		{"https://www.facebook.com", "", true, false},
		{"https://slack.com", "https://slack.com/team_id", true, true},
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
