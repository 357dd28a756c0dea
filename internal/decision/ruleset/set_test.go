package ruleset

import (
	"reflect"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// An empty list and a zero often mean the opposite of a missing key.
func TestTextKeepsWhatASetMeans(t *testing.T) {
	set, err := Parse(`
[[auth.oidc]]
issuer = "https://id.test/"
audience = ["a"]
permission_claims = []
required_claims = { "https://id.test/team" = "it's \"ours\"", hd = "" }
clock_skew_seconds = 0
jitter = 0.0
policy = "\n{\"Sid\": \"\\\\ \"\"\" '''\"}\r\n"

[[gateway]]
name = "none"
issuers = []

[[gateway]]
name = "all"
route = [{ match = "/é", any_permission = ["a\nb"] }]`)
	must.OK(t, err)
	again, err := Parse(set.Text())
	must.OK(t, err)
	if !reflect.DeepEqual(again, set) {
		t.Errorf("got %+v\nwant %+v\nfrom %s", again, set, set.Text())
	}
}

func TestOrderIsNoDifference(t *testing.T) {
	parse := func(routes string) Set {
		set, err := Parse("[[gateway]]\nname = 'g'\n" + routes)
		must.OK(t, err)
		return set
	}
	const a, b = "{match = '/a', public = true}", "{match = '/b', authenticated = true}"
	first, reordered, closed := parse("route = ["+a+","+b+"]"), parse("route = ["+b+","+a+"]"), parse("issuers = []\nroute = ["+b+"]")
	must.Equal(t, "changes", len(first.Diff(reordered)), 0)
	must.Equal(t, "digest", first.Digest(), reordered.Digest())
	must.Equal(t, "the digests differ", first.Digest() != closed.Digest(), true)
	want := []Change{{"gateway g", Changed, []string{}, []string{"issuers = []"}}, {`gateway g, route "/a"`, Removed, []string{"public = true"}, nil}}
	if got := first.Diff(closed); !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
