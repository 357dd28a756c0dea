package iam

import (
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// The lookups here are for plans. One that fails returns a stand-in, so that
// the question is whole whether or not the thing exists.

// identity is a user, group or role with its tags.
type identity struct {
	catalog.Identity
	tags []Tag
}

// managed is a managed policy with its tags.
type managed struct {
	catalog.Policy
	tags []Tag
}

// arn is the parts of an IAM ARN.
type arn struct{ accountID, kind, path, name string }

// splitARN takes an ARN that has passed its rule.
func splitARN(text string) arn {
	accountID, resource, _ := strings.Cut(strings.TrimPrefix(text, "arn:aws:iam::"), ":")
	first, last := strings.Index(resource, "/"), strings.LastIndex(resource, "/")
	return arn{accountID, resource[:first], resource[first : last+1], resource[last+1:]}
}

func (x *call) ref(kind catalog.Kind, path, name string) catalog.Ref {
	return catalog.Ref{AccountID: x.caller.AccountID, Kind: kind, Path: path, Name: name}
}

// find looks an identity up without asking for permission.
func (x *call) find(kind catalog.Kind, name string) catalog.TaggedIdentity {
	found, err := x.db.TaggedIdentity(x.ctx, x.caller.AccountID, kind, name)
	return x.foundOr(x.ref(kind, "/", name), found, err)
}

// foundOr notes the outcome of a lookup, and returns a stand-in if that failed.
func (x *call) foundOr(standIn catalog.Ref, found catalog.TaggedIdentity, err error) catalog.TaggedIdentity {
	if x.failed(err) {
		return catalog.TaggedIdentity{Identity: catalog.Identity{Ref: standIn}}
	}
	x.found = append(x.found, found)
	return found
}

// identity looks up the identity that the call is about, and asks for permission on it.
func (x *call) identity(who Who) identity {
	return x.needIdentity(x.find(who.Kind, who.Name), string(who.Kind)+" "+who.Name)
}

// identityAt is identity for one that is named by its ARN.
func (x *call) identityAt(text string) identity {
	a := splitARN(text)
	found := x.find(catalog.Kind(a.kind), a.name)
	if found.ID == "" || a.accountID != found.AccountID || a.path != found.Path {
		named := catalog.Ref{AccountID: a.accountID, Kind: found.Kind, Path: a.path, Name: a.name}
		found = x.foundOr(named, found, apierr.NotFound("%s cannot be found.", text))
	}
	return x.needIdentity(found, text)
}

func (x *call) needIdentity(found catalog.TaggedIdentity, asked string) identity {
	out := identity{Identity: found.Identity}
	x.need(found.ARN(), asked)
	x.boundaryInPlace(found.BoundaryARN)
	if found.ID != "" && found.Kind != catalog.Group {
		out.tags = x.resourceTags(found.Tags, nil)
	}
	return out
}

// userOrCaller is identity for a user whose name defaults to the caller's.
func (x *call) userOrCaller(name string) identity {
	if name != "" {
		return x.identity(Who{catalog.User, name})
	}
	if x.caller.Kind != auth.KindUser {
		x.need(x.ref(catalog.User, "/", "").ARN(), "user")
		x.failed(apierr.Invalid("UserName is required when the caller is not a user."))
		return identity{}
	}
	// By id: since the caller was authenticated, its name may have passed to another.
	self, err := x.db.TaggedUser(x.ctx, x.caller.ID)
	self = x.foundOr(x.caller.Identity, self, err)
	return x.needIdentity(self, "user "+self.Name)
}

// findPolicy looks a managed policy up without asking for permission. Its ARN is as
// stored, so that another spelling evades no condition.
func (x *call) findPolicy(text string) catalog.Policy {
	found, err := x.lookUpPolicy(text)
	if x.failed(err) {
		a := splitARN(text)
		return catalog.Policy{AccountID: a.accountID, Path: a.path, Name: a.name}
	}
	return found
}

func (x *call) lookUpPolicy(text string) (catalog.Policy, error) {
	switch a := splitARN(text); {
	case a.kind != "policy":
		return catalog.Policy{}, invalidInput("%s is not the ARN of a policy.", text)
	case a.accountID == catalog.AWSAccount:
		return x.awsPolicy(a)
	case a.accountID == x.caller.AccountID:
		return x.db.Policy(x.ctx, a.accountID, a.path, a.name)
	}
	return catalog.Policy{}, apierr.NotFound("The policy %s is not in account %s.", text, x.caller.AccountID)
}

// policy looks up the managed policy that the call is about, and asks for permission on it.
func (x *call) policy(text string) managed {
	out := managed{Policy: x.findPolicy(text)}
	x.need(out.ARN(), text)
	if out.ID != "" {
		out.tags = x.resourceTags(x.db.ResourceTags(x.ctx, out.AccountID, out.ARN()))
		slices.SortFunc(out.tags, func(a, b Tag) int { return strings.Compare(shortestFirst(a), shortestFirst(b)) })
	}
	return out
}

// The condition keys that several operations set.
const (
	keyBoundary  = "iam:permissionsboundary"
	keyPolicyARN = "iam:policyarn"
)

// resourceTags makes the tags of the call's resource part of its question.
func (x *call) resourceTags(tags []Tag, err error) []Tag {
	x.failed(err)
	setResourceTags(x.keys, tags)
	return tags
}

func setResourceTags(keys policy.Values, tags []Tag) {
	for _, t := range tags {
		key := strings.ToLower(t.Key)
		keys["aws:resourcetag/"+key], keys["iam:resourcetag/"+key] = []string{t.Value}, []string{t.Value}
	}
}
