package edge

import (
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// The limits of a query.
const (
	maxAction      = 256
	maxResource    = 2048
	maxContextKeys = 256
)

// NewQuery validates a service's description of what a request would do.
func NewQuery[Values ~[]string](action, resource string, conditionKeys map[string]Values) (auth.Query, error) {
	q := auth.Query{Action: action, Resource: resource}
	service, name, _ := strings.Cut(action, ":")
	switch {
	case service == "" || name == "" || len(action) > maxAction || strings.ContainsAny(action, "*?"):
		return q, apierr.Invalid("action must look like orders:Get, without wildcards, in at most %d bytes", maxAction)
	case resource == "" || len(resource) > maxResource || strings.ContainsRune(resource, 0):
		return q, apierr.Invalid("resource is required, in at most %d bytes and without NUL", maxResource)
	case len(conditionKeys) > maxContextKeys:
		return q, apierr.Invalid("context has more than %d keys", maxContextKeys)
	case len(conditionKeys) > 0:
		q.Context = make(policy.Values, len(conditionKeys))
	}
	for name, values := range conditionKeys {
		key := strings.ToLower(name)
		if policy.DescribesPrincipal(key) {
			return q, apierr.Invalid("context cannot set %q: it describes the principal", name)
		}
		if _, twice := q.Context[key]; twice {
			return q, apierr.Invalid("context has %q twice; keys ignore letter case", name)
		}
		q.Context[key] = values
	}
	return q, nil
}
