package iam

import (
	"net/http"
	"unicode"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// A quota is checked under a lock, so racing writers cannot pass it.
type quota struct {
	most int
	of   string
}

var (
	quotaIdentities      = quota{50_000, "users, groups or roles in an account"}
	quotaPolicies        = quota{50_000, "managed policies in an account"}
	quotaProfiles        = quota{50_000, "instance profiles in an account"}
	quotaProfileRoles    = quota{1, "role in an instance profile"}
	quotaAccessKeys      = quota{2, "access keys for a user"}
	quotaGroups          = quota{50, "groups for a user"}
	quotaAttachments     = quota{50, "managed policies attached to a user, group or role"}
	quotaVersions        = quota{5, "versions of a managed policy"}
	quotaTags            = quota{50, "tags on one thing"}
	quotaSessionPolicies = quota{10, "managed session policies"}

	quotaDocumentBytes = quota{262_144, "bytes in a policy document, white space included"}
	quotaManagedSize   = quota{131_072, "characters in a managed policy"}
	quotaInlineSize    = quota{131_072, "characters in all the inline policies of a user, group or role"}
	quotaTrustSize     = quota{16_384, "characters in a trust policy"}
	quotaSessionSize   = quota{8_192, "characters in a session policy"}
)

// allows takes a count and the error from getting it.
func (q quota) allows(n int, err error) error {
	if err == nil && n > q.most {
		return apierr.New(http.StatusConflict, codeLimitExceeded, "Cannot exceed the quota of %d %s.", q.most, q.of)
	}
	return err
}

// size counts a document's characters as AWS does: without white space.
func size(document string) (n int) {
	for _, r := range document {
		if !unicode.IsSpace(r) {
			n++
		}
	}
	return n
}

// accept returns a document as it is to be stored, and compiled.
func accept(doc Document, q quota, parse func([]byte) (*policy.Policy, error)) (string, *policy.Policy, error) {
	text, err := textfile.Decode([]byte(doc))
	if err != nil {
		return "", nil, malformed("%v", err)
	}
	if err := q.allows(size(string(text)), quotaDocumentBytes.allows(len(text), nil)); err != nil {
		return "", nil, err
	}
	compiled, err := parse(text)
	if err != nil {
		return "", nil, malformed("%v", err)
	}
	return string(text), compiled, nil
}
