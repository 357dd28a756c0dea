package catalog

import "strings"

// The tags below are the ones that the schema's triggers write.

// InstallationTag covers the default account's id.
const InstallationTag = "installation"

// OperatorTag covers an operator's password.
func OperatorTag(name string) string { return "operator:" + name }

// AccountTag covers everything in an account.
func AccountTag(id string) string { return "account:" + id }

// IdentityTag covers everything about a user, group or role.
func IdentityTag(id string) string { return "identity:" + id }

// NameTag covers whichever identity has, had or will have a name.
func NameTag(accountID string, kind Kind, name string) string {
	return "name:" + accountID + "/" + string(kind) + "/" + strings.ToLower(name)
}

// GrantsTag covers an identity's inline policies and attachments.
func GrantsTag(identityID string) string { return "grants:" + identityID }

// GroupsTag covers which groups a user is in.
func GroupsTag(userID string) string { return "groups:" + userID }

// TagsTag covers an identity's IAM tags.
func TagsTag(identityID string) string { return "tags:" + identityID }

// PolicyTag covers a managed policy and its versions.
func PolicyTag(id string) string { return "policy:" + id }

// KeyTag covers an access key. Logged by hand, it also covers a temporary credential.
func KeyTag(accessKeyID string) string { return "key:" + accessKeyID }

// SessionTag covers a temporary credential. Its entries have a KeyTag too.
func SessionTag(accessKeyID string) string { return "session:" + accessKeyID }

// ResourceTag covers the IAM tags that any account has for a resource.
func ResourceTag(arn string) string { return "resource:" + arn }

// CacheTag is the one that the triggers log for r's tags, which are those of one account.
func (r Resource) CacheTag() string { return ResourceTag(r.AccountID + "/" + r.ARN) }
