package dynamodb

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
)

// Home says whose tables are behind a gateway. The region is the gateway's and
// never the signature's, or a caller could step round a Deny by signing for
// another.
type Home struct{ AccountID, Region string }

// TableARN returns the ARN that policies know a table by.
func (h Home) TableARN(table string) string {
	return "arn:aws:dynamodb:" + h.Region + ":" + h.AccountID + ":table/" + table
}

var namePattern = regexp.MustCompile(`^[a-zA-Z0-9_.-]+$`)

// name checks the name of a table, an index or a backup. What passes cannot add
// a segment to an ARN.
func (a *analysis) name(text, what string) string {
	if len(text) > 255 || !namePattern.MatchString(text) {
		a.fail(Validation, "%s must be at most 255 letters, digits, '_', '-' and '.', not %.64q", what, text)
	}
	return text
}

// maxARNBytes is DynamoDB's limit. A table's name is a slice of its ARN, and as a
// cache key keeps all of that alive.
const maxARNBytes = 1024

// splitARN returns the home of a table's ARN and what follows "table/".
func (a *analysis) splitARN(arn, what string) (Home, string) {
	parts := strings.SplitN(arn, ":", 6)
	if len(arn) > maxARNBytes || len(parts) < 6 || parts[0] != "arn" || parts[2] != "dynamodb" || !strings.HasPrefix(parts[5], "table/") {
		a.fail(Validation, "%s is not a DynamoDB ARN of at most %d bytes", what, maxARNBytes)
		return Home{}, ""
	}
	return Home{AccountID: parts[4], Region: parts[3]}, strings.TrimPrefix(parts[5], "table/")
}

// tableName returns the table that a name or an ARN stands for.
func (a *analysis) tableName(text, what string) string {
	if !strings.HasPrefix(text, "arn:") {
		return a.name(text, what)
	}
	home, table := a.splitARN(text, what)
	if home != a.call.home {
		a.fail(AccessDenied, "%s names a table outside account %s and region %s", what, a.call.home.AccountID, a.call.home.Region)
	}
	if a.call.askedAs == nil {
		a.call.askedAs = map[string]string{}
	}
	a.call.askedAs[table], a.edited = text, true
	return a.name(table, what)
}

// table reads a required member that names a table, and leaves the bare name in
// it: the upstream has an account and a region of its own.
func (a *analysis) table(members map[string]*value, member string) string {
	table := a.tableName(a.text(a.required(members, member), member), member)
	if a.err == nil {
		members[member] = textValue(table)
	}
	return table
}

// A Child is a backup or an import. Unlike a table it has no bare name, so the
// upstream must be sent the ARN that it issued itself.
type Child struct {
	Table string
	// Kind is "backup" or "import".
	Kind       string
	id, member string
}

func (c *Child) path() string { return c.Table + "/" + c.Kind + "/" + c.id }

// child reads the ARN of a backup or an import. Its account and region are
// ignored: earlier versions handed out the upstream's.
func (a *analysis) child(members map[string]*value, member, kind string) *Child {
	_, rest := a.splitARN(a.text(a.required(members, member), member), member)
	table, id, _ := strings.Cut(rest, "/"+kind+"/")
	a.call.Child = &Child{a.name(table, "the table in "+member), kind, a.name(id, "the id in "+member), member}
	return a.call.Child
}

// childAccess records an access to a backup or an import.
func (a *analysis) childAccess(members map[string]*value, member, kind string) {
	child := a.child(members, member, kind)
	a.access(a.call.Operation, child.Table).Resource = a.call.home.TableARN(child.path())
}

// A Prefix is what precedes "table/" in the ARNs that an upstream issues.
type Prefix string

var prefixPattern = regexp.MustCompile(`arn:[\w-]*:dynamodb:[\w-]*:[\w-]*:table/`)

// Readdress has the body name the call's Child as the upstream knows it.
func (c *Call) Readdress(upstream Prefix) error {
	r := reader{budget: c.Budget}
	root := &value{raw: bytes.TrimSpace(c.Body)}
	members := r.object(root, "the body")
	if r.spend(len(c.Body)); r.err != nil {
		return r.err
	}
	members[c.Child.member] = textValue(string(upstream) + "table/" + c.Child.path())
	c.Body = root.encode()
	return nil
}

// PrefixIn returns the prefix of an ARN that a successful reply has under one of
// the member names, or "" if it has none. The reply must not be to a call on items.
func PrefixIn(reply []byte, names ...string) (prefix Prefix) {
	var r reader
	r.eachARN(r.document(reply), func(name string, v *value) {
		if found := prefixPattern.FindString(unquote(v.raw)); found != "" && slices.Contains(names, name) {
			prefix = Prefix(strings.TrimSuffix(found, "table/"))
		}
	})
	return prefix
}

// eachARN calls fn for every string member, at any depth, that is named for an ARN.
func (r *reader) eachARN(v *value, fn func(name string, v *value)) {
	switch {
	case r.err != nil:
	case v.raw[0] == '[':
		for _, item := range r.list(v, "a list") {
			r.eachARN(item, fn)
		}
	case v.raw[0] == '{':
		for name, member := range r.object(v, "an object") {
			if member.raw[0] == '"' && strings.HasSuffix(name, "Arn") {
				fn(name, member)
			}
			r.eachARN(member, fn)
		}
	}
}

// adopt moves the DynamoDB ARNs in a string value to this home.
func (h Home) adopt(v *value) {
	v.raw = textValue(prefixPattern.ReplaceAllLiteralString(unquote(v.raw), h.TableARN(""))).raw
}
