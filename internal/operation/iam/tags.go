package iam

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// Tag is a tag as it is stored. Keys keep their letter case and are compared
// without it, as condition keys are.
type Tag = catalog.Tag

// NewTag is a tag in a request.
type NewTag struct {
	Key   string `aws:",required" is:"TagKey"`
	Value string `is:"TagValue"`
}

// requestTags makes the tags that a call would set part of its question.
func (x *call) requestTags(tags []NewTag) []Tag {
	x.tagKeys(each(tags, func(t NewTag) string { return t.Key }))
	twice := invalidInput
	if strings.HasPrefix(x.action, "sts:") {
		twice = invalidParameter
	}
	for _, t := range tags {
		key := strings.ToLower(t.Key)
		if strings.HasPrefix(key, "aws:") {
			x.failed(invalidInput("The tag key %s begins with aws:, which is reserved.", t.Key))
		}
		if x.keys["aws:requesttag/"+key] != nil {
			x.failed(twice("The tag key %s is given twice. Tag keys ignore letter case.", t.Key))
		}
		x.keys["aws:requesttag/"+key] = []string{t.Value}
	}
	return each(tags, func(t NewTag) Tag { return Tag(t) })
}

// tagKeys makes the keys that a call would touch part of its question.
func (x *call) tagKeys(keys []string) {
	if len(keys) > quotaTags.most {
		x.failed(apierr.Invalid("A call takes at most %d tags.", quotaTags.most))
	}
	if len(keys) > 0 {
		x.keys[keyTagKeys] = append(x.keys[keyTagKeys], keys...)
		x.note("tag_keys", strings.Join(x.keys[keyTagKeys], ","))
	}
}

const keyTagKeys = "aws:tagkeys"

// retag plans adding and removing tags. A tag that is touched under another
// spelling is asked about under its own as well: a Deny on the key Owner must hold
// against a request for OWNER.
func (x *call) retag(current []Tag, add []NewTag, remove []string, store func([]Tag) error) work[None] {
	added := x.requestTags(add)
	x.tagKeys(remove)
	touched := map[string]bool{}
	for _, key := range x.keys[keyTagKeys] {
		touched[strings.ToLower(key)] = true
	}
	var kept []Tag
	for _, t := range current {
		if !touched[strings.ToLower(t.Key)] {
			kept = append(kept, t)
		} else if !slices.Contains(x.keys[keyTagKeys], t.Key) {
			x.tagKeys([]string{t.Key})
		}
	}
	return func() (None, error) {
		if err := quotaTags.allows(len(kept)+len(added), nil); err != nil {
			return None{}, err
		}
		return None{}, store(append(kept, added...))
	}
}

func retagIdentity(who Who, add []NewTag, remove []string) plan[None] {
	return func(x *call) work[None] {
		target := x.identity(who)
		return x.retag(target.tags, add, remove, func(tags []Tag) error { return x.db.SetIdentityTags(x.ctx, target.ID, tags) })
	}
}

func retagPolicy(ref PolicyRef, add []NewTag, remove []string) plan[None] {
	return func(x *call) work[None] {
		x.mayChange(ref.PolicyARN)
		p := x.policy(ref.PolicyARN)
		return x.retag(p.tags, add, remove, x.tagsOf(p.ARN()))
	}
}

// tagsOf returns what stores the tags of a policy or an instance profile.
func (x *call) tagsOf(arn string) func([]Tag) error {
	return func(tags []Tag) error {
		return x.db.SetTagsOf(x.ctx, catalog.Resource{AccountID: x.caller.AccountID, ARN: arn}, tags)
	}
}

// Tagging adds tags to a user or a role, or replaces their namesakes.
type Tagging struct {
	Who
	Tags []NewTag `aws:",required"`
}

// TagIdentity tags a user or a role.
func (s *Service) TagIdentity(ctx context.Context, c Caller, in Tagging) (None, error) {
	return change(ctx, s, c, "iam:Tag{Kind}", in, retagIdentity(in.Who, in.Tags, nil))
}

// Untagging removes tags from a user or a role. One that is absent is no error.
type Untagging struct {
	Who
	TagKeys []string `aws:",required" is:"TagKey"`
}

// UntagIdentity removes tags from a user or a role.
func (s *Service) UntagIdentity(ctx context.Context, c Caller, in Untagging) (None, error) {
	return change(ctx, s, c, "iam:Untag{Kind}", in, retagIdentity(in.Who, nil, in.TagKeys))
}

// PolicyTagging is Tagging for a managed policy.
type PolicyTagging struct {
	PolicyRef
	Tags []NewTag `aws:",required"`
}

// TagPolicy tags a managed policy.
func (s *Service) TagPolicy(ctx context.Context, c Caller, in PolicyTagging) (None, error) {
	return change(ctx, s, c, "iam:TagPolicy", in, retagPolicy(in.PolicyRef, in.Tags, nil))
}

// PolicyUntagging is Untagging for a managed policy.
type PolicyUntagging struct {
	PolicyRef
	TagKeys []string `aws:",required" is:"TagKey"`
}

// UntagPolicy removes tags from a managed policy.
func (s *Service) UntagPolicy(ctx context.Context, c Caller, in PolicyUntagging) (None, error) {
	return change(ctx, s, c, "iam:UntagPolicy", in, retagPolicy(in.PolicyRef, nil, in.TagKeys))
}

// TagList is a page of tags, by key.
type TagList struct {
	Tags []Tag
	Page
}

func byKey(t Tag) string { return t.Key }

// shortestFirst is the order in which AWS lists a policy's tags.
func shortestFirst(t Tag) string { return fmt.Sprintf("%03d%s", len(t.Key), t.Key) }

func listTags(p Paging, tags []Tag, order func(Tag) string) work[TagList] {
	return func() (TagList, error) {
		tags, page := cut(p, tags, order)
		return TagList{tags, page}, nil
	}
}

// ListIdentityTags lists a user's or role's tags.
func (s *Service) ListIdentityTags(ctx context.Context, c Caller, in PageOf) (TagList, error) {
	return read(ctx, s, c, "iam:List{Kind}Tags", in, func(x *call) work[TagList] { return listTags(in.Paging, x.identity(in.Who).tags, byKey) })
}

// ListPolicyTags lists a managed policy's tags.
func (s *Service) ListPolicyTags(ctx context.Context, c Caller, in PolicyPage) (TagList, error) {
	return read(ctx, s, c, "iam:ListPolicyTags", in, func(x *call) work[TagList] { return listTags(in.Paging, x.policy(in.PolicyARN).tags, shortestFirst) })
}

func retagProfile(ref ProfileRef, add []NewTag, remove []string) plan[None] {
	return func(x *call) work[None] {
		p, tags := x.profile(ref)
		return x.retag(tags, add, remove, x.tagsOf(p.ARN()))
	}
}

// ProfileTagging is Tagging for an instance profile.
type ProfileTagging struct {
	ProfileRef
	Tags []NewTag `aws:",required"`
}

// TagInstanceProfile tags an instance profile.
func (s *Service) TagInstanceProfile(ctx context.Context, c Caller, in ProfileTagging) (None, error) {
	return change(ctx, s, c, "iam:TagInstanceProfile", in, retagProfile(in.ProfileRef, in.Tags, nil))
}

// ProfileUntagging is Untagging for an instance profile.
type ProfileUntagging struct {
	ProfileRef
	TagKeys []string `aws:",required" is:"TagKey"`
}

// UntagInstanceProfile removes tags from an instance profile.
func (s *Service) UntagInstanceProfile(ctx context.Context, c Caller, in ProfileUntagging) (None, error) {
	return change(ctx, s, c, "iam:UntagInstanceProfile", in, retagProfile(in.ProfileRef, nil, in.TagKeys))
}

// ProfilePage asks for a page of an instance profile's tags.
type ProfilePage struct {
	ProfileRef
	Paging
}

// ListInstanceProfileTags lists an instance profile's tags.
func (s *Service) ListInstanceProfileTags(ctx context.Context, c Caller, in ProfilePage) (TagList, error) {
	return read(ctx, s, c, "iam:ListInstanceProfileTags", in, func(x *call) work[TagList] {
		_, tags := x.profile(in.ProfileRef)
		return listTags(in.Paging, tags, byKey)
	})
}
