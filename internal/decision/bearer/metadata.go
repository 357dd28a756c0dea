package bearer

import (
	"encoding/json"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/base/spelling"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// The limits of metadata, which keep a token within what proxies pass on.
const (
	maxMetadataBytes = 4 << 10
	maxMetadataDepth = 8
	maxIDBytes       = 128
)

// The members of the metadata that Lockstep itself reads.
const (
	keyAllowedPaths = "allowed_paths"
	keyIPWhitelist  = "ip_whitelist"
	keyTriggerTypes = "trigger_types"
	KeyExecutionID  = "execution_id"
	KeyUserName     = "user_name"
	KeyUserID       = "user_id"
)

// Metadata is a service account's metadata, checked.
type Metadata struct {
	// Document is the form to store.
	Document json.RawMessage
	keys     policy.Values
	// paths and networks limit the token, unless they are nil.
	paths    []string
	networks []origin.Network
}

// ReadMetadata checks a JSON object, or nothing, for a token of the scope.
func ReadMetadata(document json.RawMessage, scope string) (*Metadata, error) {
	members, err := MetadataMembers(document)
	if err != nil {
		return nil, err
	}
	m := &Metadata{keys: policy.Values{}}
	// Written out afresh, the document has no member twice.
	if m.Document, err = json.Marshal(members); err != nil {
		return nil, err
	}
	if len(m.Document) > maxMetadataBytes || jwt.Depth(m.Document) > maxMetadataDepth {
		return nil, apierr.Invalid("metadata may have at most %d bytes and %d levels", maxMetadataBytes, maxMetadataDepth)
	}
	for name, value := range members {
		if string(value) == "null" {
			continue
		}
		if err := m.add(name, members.List(name)); err != nil {
			return nil, err
		}
	}
	if scope == ScopeWebhook && m.paths == nil {
		m.paths = []string{}
	}
	return m, nil
}

// MetadataMembers reads a JSON object, or nothing.
func MetadataMembers(document json.RawMessage) (jwt.Object, error) {
	var members jwt.Object
	if len(document) > 0 && json.Unmarshal(document, &members) != nil {
		return nil, apierr.Invalid("metadata must be a JSON object")
	}
	if members == nil {
		members = jwt.Object{}
	}
	return members, nil
}

func (m *Metadata) add(name string, values []string) error {
	folded := strings.ToLower(name)
	if _, twice := m.keys[auth.MetadataKeyPrefix+folded]; twice {
		return apierr.Invalid("metadata has %q twice; its keys ignore letter case", folded)
	}
	m.keys[auth.MetadataKeyPrefix+folded] = values
	switch folded {
	case keyAllowedPaths, keyIPWhitelist, keyTriggerTypes:
		if len(values) == 0 || slices.Contains(values, "") {
			return apierr.Invalid("metadata.%s must list one or more strings, none empty; or leave it out", name)
		}
	case KeyExecutionID, KeyUserName, KeyUserID:
		if len(values) != 1 || values[0] == "" || len(values[0]) > maxIDBytes {
			return apierr.Invalid("metadata.%s must be one value of 1 to %d bytes", name, maxIDBytes)
		}
	}
	switch folded {
	case keyAllowedPaths:
		if slices.ContainsFunc(values, func(path string) bool { return path[0] != '/' }) {
			return apierr.Invalid("each of metadata.%s must start with a slash", name)
		}
		m.paths = values
	case keyIPWhitelist:
		m.networks = make([]origin.Network, len(values))
		for i, text := range values {
			if err := m.networks[i].UnmarshalText([]byte(text)); err != nil {
				return apierr.Invalid("metadata.%s: %v", name, err)
			}
		}
	}
	return nil
}

// These find, in a name without its punctuation, the words of a limit and what it limits.
var (
	limitWords   = regexp.MustCompile(`allow|white|permit|restrict|trusted|only|limit|den(y|ied)|block|black`)
	addressWords = regexp.MustCompile(`^ip|ips?$|(allow(ed)?|list(ed)?|source|client)ip|cidr|addr|network|subnet`)
	pathWords    = regexp.MustCompile(`path|url|uris?$|route|endpoint`)
	punctuation  = regexp.MustCompile(`[^a-z0-9]`)
)

// CheckSpelling refuses a member that reads like a limit and would confine nothing,
// because neither Lockstep nor the scope's policy reads it. Stored metadata is not held to this.
func (m *Metadata) CheckSpelling(scope catalog.TokenScope) error {
	limits, scopePolicy := []string{keyAllowedPaths, keyIPWhitelist}, strings.ToLower(string(scope.Policy))
	for _, key := range slices.Sorted(maps.Keys(m.keys)) {
		name := strings.TrimPrefix(key, auth.MetadataKeyPrefix)
		if slices.Contains(limits, name) || strings.Contains(scopePolicy, key+`"`) || strings.Contains(scopePolicy, key+"}") {
			continue
		}
		meant := spelling.Corrected(name, limits)
		switch letters := punctuation.ReplaceAllString(name, ""); {
		case !limitWords.MatchString(letters):
		case addressWords.MatchString(letters):
			meant = keyIPWhitelist
		case pathWords.MatchString(letters):
			meant = keyAllowedPaths
		}
		if meant != "" {
			return apierr.Invalid("the metadata's member %.128q would not confine the token%s", name, spelling.Hint("%q", meant))
		}
	}
	return nil
}

func (m *Metadata) list(name string) []string { return m.keys[auth.MetadataKeyPrefix+name] }

// Text returns a member that has one value.
func (m *Metadata) Text(name string) string { return strings.Join(m.list(name), "") }

var (
	errPath    = apierr.Denied("this token may not be used at this path")
	errAddress = apierr.Denied("this token may not be used from this address, or the address is not known")
)

// limit is an auth.Principal's Limit.
func (m *Metadata) limit(path string, source netip.Addr) error {
	if m.paths != nil && !slices.Contains(m.paths, path) {
		return errPath
	}
	if m.networks != nil && !slices.ContainsFunc(m.networks, func(n origin.Network) bool { return n.Contains(source) }) {
		return errAddress
	}
	return nil
}

// neededMetadata is the member without which a scope allows less than it says.
var neededMetadata = map[string]string{ScopeSensor: keyTriggerTypes, ScopeExecution: KeyExecutionID, ScopeWebhook: keyAllowedPaths}

// Lacks names the member that the scope needs and m does not have, if there is one.
func (m *Metadata) Lacks(scope string) string {
	if key := neededMetadata[scope]; m.list(key) == nil {
		return key
	}
	return ""
}
