package policy

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
)

var knownServices = slices.Sorted(maps.Keys(knownActions))

// covers reports whether source, with its wildcards, matches any of texts.
func covers(source string, fold bool, texts ...string) bool {
	p, _, _ := syntax{wildcards: true, fold: fold}.compile(source) // only variables can be malformed
	left := maxSteps
	return slices.ContainsFunc(texts, func(text string) bool { return p.match(text, 0, nil, &left) })
}

// qualified returns names with their service.
func qualified(service string, names []string) []string {
	out := make([]string, len(names))
	for i, name := range names {
		out[i] = service + ":" + name
	}
	return out
}

func (r *review) action(v *node) {
	written, name, _ := strings.Cut(v.text, ":")
	service := strings.ToLower(strings.TrimSpace(written))
	switch names := knownActions[service]; {
	case r.Kind == Trust:
		if actions := qualified("sts", trustActions); !covers(v.text, true, actions...) && r.wants(Refused) {
			r.add(Refused, v, "%s is not an action of assuming a role, and a trust policy takes no other%s", quote(v.text), suggest(v.text, actions))
		}
	case names != nil && strings.Contains(name, ":"):
		r.add(Refused, v, "%s has more than one colon", quote(v.text))
	case names != nil && written != strings.TrimSpace(written):
		r.add(Refused, v, "%s has white space in its service", quote(v.text))
	case !r.wants(Warning):
	case names != nil && !covers(name, true, names...):
		r.add(Warning, v, "%s is not an action of %s, and matches nothing%s", quote(v.text), service, suggest(v.text, qualified(service, names)))
	case names == nil && !strings.ContainsAny(v.text, "*?"):
		for _, near := range knownServices {
			if suggest(service, []string{near}) != "" && covers(name, true, knownActions[near]...) {
				r.add(Warning, v, "%s is not an action of %s%s", quote(v.text), near, spelling.Hint("%q", near+":"+name))
			}
		}
	}
}

var (
	anyVariable    = regexp.MustCompile(`\$\{[^}]*\}`)
	accountPattern = regexp.MustCompile(`^[0-9?]*(\*.*)?$`)
	regionPattern  = regexp.MustCompile(`^[a-z0-9?-]*(\*.*)?$`)
)

// The segments of an ARN.
const (
	partitionAt = iota + 1
	serviceAt
	regionAt
	accountAt
	resourceAt
)

// resource checks an ARN of one of the known services. It refuses only what AWS
// refuses and can never match.
func (r *review) resource(v *node) {
	parts := strings.SplitN(anyVariable.ReplaceAllLiteralString(v.text, "*"), ":", resourceAt+1)
	if star := slices.IndexFunc(parts, func(s string) bool { return strings.Contains(s, "*") }); star >= 0 && len(parts) <= resourceAt {
		parts = parts[:star+1] // In a short ARN it may stand for several segments.
	}
	if parts[0] != "arn" || len(parts) <= serviceAt {
		return
	}
	service := strings.ToLower(strings.TrimSpace(parts[serviceAt]))
	switch {
	case knownActions[parts[partitionAt]] != nil:
		r.add(Refused, v, `%s has no partition; it must begin with "arn:aws:"`, quote(v.text))
	case service == "" && len(parts) > regionAt && knownActions[parts[regionAt]] != nil:
		r.add(Refused, v, "%s has a colon too many before its service", quote(v.text))
	case knownActions[service] == nil:
	case !covers(parts[partitionAt], false, "aws"):
		r.add(Refused, v, `%s is not in the partition "aws"`, quote(v.text))
	case parts[serviceAt] != service:
		r.add(Refused, v, "%s must spell its service %q", quote(v.text), service)
	case len(parts) > regionAt:
		r.place(v, service, parts)
	}
}

// place checks the rest of such an ARN, from its region on.
func (r *review) place(v *node, service string, parts []string) {
	// AWS checks the region and the type of resource only for IAM.
	level := Warning
	if service == "iam" {
		level = Refused
	}
	region, account, rest := parts[regionAt], "*", "*"
	if len(parts) > accountAt {
		account = parts[accountAt]
	}
	if len(parts) > resourceAt {
		rest = parts[resourceAt]
	}
	switch types := resourceTypes[service]; {
	case service != "dynamodb" && strings.Trim(region, "*") != "":
		r.add(level, v, "%s has a region, which the ARNs of %s never have", quote(v.text), service)
	case !accountPattern.MatchString(account) && !covers(account, false, "aws"):
		r.add(Refused, v, "%s has %s where an account's id belongs", quote(v.text), quote(account))
	case !slices.ContainsFunc(types, func(t string) bool { return canBe(rest, t) }):
		written, _, _ := strings.Cut(rest, "/")
		r.add(level, v, "%s names no type of resource that %s has%s", quote(v.text), service, suggest(written+"/", types))
	case len(account) != 12 && !strings.Contains(account, "*") && !covers(account, false, "aws"):
		r.add(Warning, v, "%s matches nothing: an account's id has 12 digits", quote(v.text))
	case service == "dynamodb" && (!regionPattern.MatchString(region) || region == "" && strings.HasPrefix(rest, "table/")):
		r.add(Warning, v, "%s matches nothing: a table's ARN has a region", quote(v.text))
	}
}

// canBe reports whether a pattern may match a resource of a type.
func canBe(source, resourceType string) bool {
	if !strings.HasSuffix(resourceType, "/") {
		return covers(source, false, resourceType)
	}
	for i := range len(resourceType) {
		if i == len(source) || source[i] != resourceType[i] && source[i] != '?' {
			return i < len(source) && source[i] == '*'
		}
	}
	return true
}
