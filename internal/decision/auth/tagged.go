package auth

import (
	"context"
	"strings"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
)

const (
	// maxTagged bounds the list, which is loaded whole after every change to it.
	maxTagged = 10_000
	// taggedTag covers the list. No trigger writes it.
	taggedTag = "tagged_resources"
)

// tagged is all the resources that have tags, other than users and roles. Those
// without cannot be listed, and so not preloaded; this answers for them. It is nil
// if there are too many.
type tagged map[catalog.Resource]bool

func (a *Authority) declareTagged() *cache.Cache[struct{}, tagged] {
	cfg := caches.One("tagged_resources", taggedTag, func(ctx context.Context) (tagged, error) {
		resources, err := a.Catalog.TaggedResources(ctx, nil, maxTagged+1)
		if err != nil || len(resources) > maxTagged {
			return nil, err
		}
		all := make(tagged, len(resources))
		for _, r := range resources {
			all[r] = true
		}
		return all, nil
	})
	cfg.Size = func(_ struct{}, all tagged) (bytes int) {
		for r := range all {
			bytes += 64 + len(r.AccountID) + len(r.ARN)
		}
		return bytes
	}
	// With a tag of each class, the list is not kept while either table's watch is lost.
	cfg.Tags = func(struct{}) []string { return []string{taggedTag, catalog.ResourceTag("*"), catalog.AccountTag("*")} }
	// The list depends on every tag that any resource's entry could carry. KeyOf
	// runs before their invalidation returns, and so before it is acknowledged.
	cfg.Preload.KeyOf = func(tag string) (_ struct{}, own bool) {
		if strings.HasPrefix(tag, catalog.ResourceTag("")) || strings.HasPrefix(tag, catalog.AccountTag("")) {
			a.Caches.Domain.Invalidate(taggedTag)
		}
		return struct{}{}, tag == taggedTag
	}
	return caches.Add(a.Caches, cfg)
}

// untagged reports whether memory alone shows that r has no tags. It must never
// load the list: without the preload, nothing would invalidate it.
func (a *Authority) untagged(ctx context.Context, r catalog.Resource, proof *Proof) bool {
	all, receipt, _ := a.tagged.Peek(ctx, struct{}{})
	if kind, _ := r.Identity(); kind != "" || all == nil || all[r] {
		return false
	}
	proof.Add(receipt)
	return true
}
