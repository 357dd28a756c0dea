package iam

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
)

// The claims by which a provider limits and labels a session on AWS.
const (
	claimSourceIdentity = "https://aws.amazon.com/source_identity"
	claimRoles          = "https://aws.amazon.com/roles"
	claimTags           = "https://aws.amazon.com/tags"
	// The same, for providers that cannot nest objects.
	claimTagPrefix      = claimTags + "/principal_tags/"
	claimTransitiveKeys = claimTags + "/transitive_tag_keys"
)

func badClaim(format string, args ...any) error {
	return apierr.New(http.StatusBadRequest, "InvalidIdentityToken", format, args...)
}

// heedClaims applies a token's roles, tags and source identity to its session.
func (x *call) heedClaims(claims jwt.Object, roleARN string, session *catalog.Session) {
	says, listed := listsRole(claims, roleARN)
	x.key("sts:roleauthorizedbyidp", strconv.FormatBool(listed))
	if says && !listed {
		x.failed(badClaim("The role is not among those in the token's claim %s.", claimRoles))
	}
	if labels, err := labelsIn(claims); !x.failed(err) {
		x.label(labels, session)
	}
}

// texts is a claim that is a string or a list of them.
type texts []string

func (t *texts) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		*t = texts{""}
		return json.Unmarshal(data, &(*t)[0])
	}
	return json.Unmarshal(data, (*[]string)(t))
}

// decodeClaim leaves a claim that is absent as the zero value.
func decodeClaim[T any](claims jwt.Object, name string) (v T, err error) {
	dec := json.NewDecoder(bytes.NewReader(claims[name]))
	if dec.DisallowUnknownFields(); claims[name] != nil && dec.Decode(&v) != nil {
		err = badClaim("The token's claim %.200q does not have the form that AWS gives it.", name)
	}
	return v, err
}

// labelsIn reads a token's tags and source identity. One that cannot be read fails
// the call, since a Deny may be waiting for it.
func labelsIn(claims jwt.Object) (out SessionLabels, err error) {
	nested, err := decodeClaim[struct {
		Tags       map[string]texts `json:"principal_tags"`
		Transitive texts            `json:"transitive_tag_keys"`
	}](claims, claimTags)
	if err != nil {
		return out, err
	}
	transitive, err := decodeClaim[texts](claims, claimTransitiveKeys)
	if err != nil {
		return out, err
	}
	out.TransitiveTagKeys = slices.Concat(nested.Transitive, transitive)
	if out.SourceIdentity, err = decodeClaim[string](claims, claimSourceIdentity); err != nil {
		return out, err
	}
	add := func(key string, values texts) error {
		if len(values) != 1 {
			return badClaim("The token's tag %.128q must have one value, which is a string.", key)
		}
		out.Tags = append(out.Tags, NewTag{key, values[0]})
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(nested.Tags)) {
		if err := add(key, nested.Tags[key]); err != nil {
			return out, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(claims)) {
		if key, flat := strings.CutPrefix(name, claimTagPrefix); flat {
			values, _ := decodeClaim[texts](claims, name)
			if err := add(key, values); err != nil {
				return out, err
			}
		}
	}
	if err := shape.Check(out, rules); err != nil {
		return out, badClaim("In the token's claims, %s", apierr.From(err).Message)
	}
	return out, nil
}

// listsRole reports whether a token says which roles it is for, and whether that one is among them.
func listsRole(claims jwt.Object, roleARN string) (says, listed bool) {
	roles, err := decodeClaim[texts](claims, claimRoles)
	for _, several := range roles {
		for arn := range strings.SplitSeq(several, ";") {
			listed = listed || strings.TrimSpace(arn) == roleARN
		}
	}
	return roles != nil || err != nil, listed
}
