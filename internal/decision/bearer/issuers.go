package bearer

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
)

// CacheJWKS names the cache of the providers' keys.
const CacheJWKS = "jwks"

// issuerRecords is what the fleet knows of the issuers, by their URLs. They are one
// entry, so that its receipt can be taken before a token has said whose it is.
type issuerRecords map[string]*issuerRecord

type issuerRecord struct {
	oidc.SharedKeys
	prunedUntil *time.Time
}

func (v *Verifier) declareIssuers(set *caches.Set) *cache.Cache[struct{}, issuerRecords] {
	cfg := caches.One(CacheJWKS, catalog.OIDCIssuersTag, func(ctx context.Context) (issuerRecords, error) {
		now := time.Now()
		rows, err := v.catalog.OIDCIssuers(ctx)
		records := issuerRecords{}
		for _, row := range rows {
			records[row.URL] = newIssuerRecord(row, now)
		}
		return records, err
	})
	cfg.Size = func(_ struct{}, records issuerRecords) (bytes int) {
		for _, r := range records {
			bytes += len(r.Document)
			for _, change := range r.History {
				bytes += len(change.Document)
			}
		}
		return bytes
	}
	return caches.Add(set, cfg)
}

func newIssuerRecord(row catalog.OIDCIssuer, now time.Time) *issuerRecord {
	ago := func(seconds float64) time.Time { return now.Add(-time.Duration(seconds * float64(time.Second))) }
	keys := oidc.SharedKeys{Document: row.Document, Version: row.Version, Dropped: row.Dropped, Unchecked: row.Unchecked}
	for i, change := range row.History {
		keys.History = append(keys.History, oidc.KeyChange{Document: change.Document, At: ago(change.ChangedAge), Drop: change.Drop})
		if i == len(row.History)-1 && change.FetchedAge != nil {
			keys.Fetched = ago(*change.FetchedAge)
		}
	}
	return &issuerRecord{keys, row.PrunedUntil}
}

// issuerStore is an oidc.Store. Reading it through a cache puts the key
// snapshots and the remembered tokens behind the lease.
type issuerStore struct{ *Verifier }

func (st issuerStore) Load(ctx context.Context, issuer string) (oidc.SharedKeys, error) {
	records, err := st.issuers.Get(ctx, struct{}{})
	if record := records[issuer]; record != nil {
		return record.SharedKeys, err
	}
	return oidc.SharedKeys{}, err
}

func (st issuerStore) Publish(ctx context.Context, issuer string, base int64, document []byte) error {
	return st.catalog.PublishIssuerKeys(ctx, issuer, base, document)
}

func (st issuerStore) RecordFetch(ctx context.Context, issuer string, version int64) error {
	return st.catalog.RecordIssuerFetch(ctx, issuer, version)
}

// declareAccounts caches the account that a provider's AccountID means. One that
// is gone has a value too, which the preload keeps through an outage.
func (v *Verifier) declareAccounts(set *caches.Set) *cache.Cache[string, catalog.IssuerAccount] {
	return caches.Add(set, cache.Config[string, catalog.IssuerAccount]{
		Name: "oidc_account",
		Tags: func(string) []string { return []string{catalog.InstallationTag} },
		LoadMany: func(ctx context.Context, settings []string, b *cache.Batch[string, catalog.IssuerAccount]) error {
			accounts, err := v.catalog.IssuerAccounts(ctx, settings)
			for _, a := range accounts {
				b.Put(a.Setting, a, catalog.AccountTag(a.ID))
			}
			return err
		},
		Preload: &cache.Preload[string]{List: func(_ context.Context, after *string, limit int) (settings []string, _ error) {
			for _, p := range v.providers.Load().byURL {
				if after == nil || p.AccountID > *after {
					settings = append(settings, p.AccountID)
				}
			}
			slices.Sort(settings)
			settings = slices.Compact(settings)
			return settings[:min(len(settings), limit)], nil
		}},
		Size: func(string, catalog.IssuerAccount) int { return 32 },
	})
}

// declareRevocations caches every shard, the empty ones too, so that a subject
// never seen before costs no query. Without providers it holds none.
func (v *Verifier) declareRevocations(set *caches.Set) *cache.Cache[int, catalog.OIDCShard] {
	needed := func() bool { return v.providers.Load().oidc != nil }
	return caches.Add(set, cache.Config[int, catalog.OIDCShard]{
		Name: "oidc_revocations",
		Tags: func(shard int) []string { return []string{catalog.OIDCShardTag + strconv.Itoa(shard)} },
		LoadMany: func(ctx context.Context, numbers []int, b *cache.Batch[int, catalog.OIDCShard]) error {
			shards, err := v.catalog.OIDCShards(ctx, numbers)
			for i, shard := range shards {
				b.Put(numbers[i], shard)
			}
			return err
		},
		Preload: &cache.Preload[int]{
			List: func(_ context.Context, after *int, limit int) (numbers []int, _ error) {
				for n := range catalog.OIDCShards {
					if needed() && (after == nil || n > *after) && len(numbers) < limit {
						numbers = append(numbers, n)
					}
				}
				return numbers, nil
			},
			KeyOf: func(tag string) (int, bool) {
				number, ok := strings.CutPrefix(tag, catalog.OIDCShardTag)
				if !ok || !needed() {
					return 0, false
				}
				n, err := strconv.Atoi(number)
				return n, err == nil
			},
		},
		Equal: func(a, b catalog.OIDCShard) bool { return a == b },
		Size:  func(_ int, shard catalog.OIDCShard) int { return len(shard) },
	})
}
