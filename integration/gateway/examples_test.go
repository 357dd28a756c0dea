package gateway_test

import (
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// forgeable are the headers of a client that every proxy must keep from the service.
var forgeable = append(origin.AddressHeaders[:],
	"X-Forwarded-Prefix", "X-Forwarded-Scheme", "X-Forwarded-Ssl", "X-Forwarded-Protocol", "X-Forwarded-User")

func TestTheManualsProxiesRemoveWhatAClientCanForge(t *testing.T) {
	for proxy, removal := range map[string]string{
		"nginx":   `(?m)^ +proxy_set_header (\S+) "";$`,
		"Caddy":   `(?m)^ +request_header -(\S+)$`,
		"Traefik": `(?m)^ +(\S+): ""$`,
		"Envoy":   `(?m)^- ([a-z-]+)$`,
	} {
		_, section, _ := strings.Cut(must.Read(t, manual), "\n### "+proxy+"\n")
		section, _, _ = strings.Cut(section, "\n### ")
		removed := regexp.MustCompile(removal).FindAllStringSubmatch(strings.ToLower(section), -1)
		for _, name := range forgeable {
			if !slices.ContainsFunc(removed, func(line []string) bool {
				matches, _ := path.Match(line[1], strings.ToLower(name))
				return matches
			}) {
				t.Errorf("the example for %s does not remove %s", proxy, name)
			}
		}
	}
}
