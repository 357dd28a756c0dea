package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
)

// Variables that are no setting and yet get no warning, without the prefix.
var (
	clientVariables = []string{"ENDPOINT", "ADMIN_USER", "ADMIN_PASSWORD", "TOKEN", "ALLOW_PLAIN_HTTP"}
	// Those of Kubernetes for a Service named lockstep or lockstep-something, the
	// account that `lockstep dev` exports, and the test suite's.
	othersVariable = regexp.MustCompile(`^(PORT|SERVICE_.*|(\w+_)?(PORT_\d+_\w+|SERVICE_HOST|SERVICE_PORT\w*)|ACCOUNT_ID|TEST_\w+)$`)
	serviceLink    = regexp.MustCompile(`^(tcp|udp|sctp)://`)
)

// EnvWarnings returns a warning for each variable in environ, written NAME=value, that
// seems meant for Lockstep and does not do what was intended. None quotes a value.
func EnvWarnings(environ []string) (warnings []string) {
	plain := slices.Clone(clientVariables)
	for key, t := range keyTypes() {
		if !isTable(t) && !inList(key) {
			plain = append(plain, strings.ToUpper(strings.ReplaceAll(key, ".", "_")))
		}
	}
	slices.Sort(plain)
	known := append(slices.Clone(plain), "CONFIG")
	for _, name := range plain {
		known = append(known, name+"_FILE")
	}
	for _, entry := range slices.Sorted(slices.Values(environ)) {
		name, value, _ := strings.Cut(entry, "=")
		if name == passwordVariable || name == passwordVariable+"_FILE" {
			warnings = append(warnings, passwordWarnings(name, value)...)
		}
		meant, ours := strings.CutPrefix(strings.ToUpper(strings.Trim(name, " \ufeff")), envPrefix+"_")
		if !ours || name == envPrefix+"_"+meant && slices.Contains(known, meant) ||
			othersVariable.MatchString(meant) || strings.HasSuffix(meant, "_PORT") && serviceLink.MatchString(value) {
			continue
		}
		warning := fmt.Sprintf("the variable %+q is not a setting, and is ignored", name)
		if inList(strings.ToLower(strings.ReplaceAll(meant, "_", "."))) {
			warning += "; [[gateway]] and [[auth.oidc]] can be set only in the configuration file"
		} else {
			warning += spelling.Hint(envPrefix+"_%s", spelling.Nearest(meant, known))
		}
		warnings = append(warnings, warning)
	}
	return warnings
}

// inList reports whether key is in a list of tables, for which there are no variables.
func inList(key string) bool {
	for list, t := range keyTypes() {
		if isListOfTables(t) && strings.HasPrefix(key+".", list+".") {
			return true
		}
	}
	return false
}

func passwordWarnings(name, value string) []string {
	if name != passwordVariable && !isRegular(value) {
		return nil
	}
	secret, _ := Env(passwordVariable, func(asked string) (string, bool) { return map[string]string{name: value}[asked], asked == name })
	switch {
	case secret != strings.TrimSpace(secret):
		return []string{"the password in " + name + " begins or ends with white space, which counts as part of it"}
	case len(secret) > 1 && secret[0] == secret[len(secret)-1] && strings.ContainsAny(secret[:1], `"'`):
		return []string{"the password in " + name + " is in quotation marks, which count as part of it"}
	}
	return nil
}
