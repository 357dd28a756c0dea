package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
)

func Example() {
	emails := map[string]string{"42": "old@example.com"} // stands for a database

	domain := cache.NewDomain()
	users, err := cache.New(cache.Config[string, string]{
		Name:   "users",
		Domain: domain,
		Tags:   func(id string) []string { return []string{"user:" + id} },
		Load: func(_ context.Context, id string, _ *cache.Entry) (string, error) {
			email, ok := emails[id]
			if !ok {
				return "", cache.ErrNotFound
			}
			return email, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer users.Close()

	ctx := context.Background()
	fmt.Println(users.Get(ctx, "42"))

	emails["42"] = "new@example.com"
	fmt.Println(users.Get(ctx, "42")) // from memory

	domain.Invalidate("user:42")
	fmt.Println(users.Get(ctx, "42"))

	_, err = users.Get(ctx, "7")
	fmt.Println(errors.Is(err, cache.ErrNotFound))
	// Output:
	// old@example.com <nil>
	// old@example.com <nil>
	// new@example.com <nil>
	// true
}

// A loader tags its entry with what it finds on the way, and a receipt tells
// whether a value read earlier still stands.
func ExampleEntry_Tag() {
	type member struct{ Account, User string }

	domain := cache.NewDomain()
	groups, err := cache.New(cache.Config[member, []string]{
		Domain: domain,
		Load: func(_ context.Context, m member, e *cache.Entry) ([]string, error) {
			e.Tag("account:"+m.Account, "group:auditors")
			return []string{"auditors"}, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer groups.Close()

	names, receipt, err := groups.Read(context.Background(), member{"acme", "deploy"})
	fmt.Println(names, err)

	domain.Invalidate("group:builders")
	fmt.Println(receipt.Current())
	domain.Invalidate("group:auditors")
	fmt.Println(receipt.Current())
	// Output:
	// [auditors] <nil>
	// true
	// false
}

// Whatever delivers invalidations renews the lease; package fanout does both.
func ExampleNewLeasedDomain() {
	domain, lease := cache.NewLeasedDomain()
	loads := 0
	counter, err := cache.New(cache.Config[string, int]{
		Domain: domain,
		Load: func(context.Context, string, *cache.Entry) (int, error) {
			loads++
			return loads, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer counter.Close()

	readTwice := func(when string) {
		first, _ := counter.Get(context.Background(), "key")
		second, _ := counter.Get(context.Background(), "key")
		fmt.Println(when, first, second)
	}
	readTwice("no lease:")
	lease.Renew(time.Now().Add(time.Minute))
	readTwice("leased:")
	lease.Release()
	readTwice("released:")
	// Output:
	// no lease: 1 2
	// leased: 3 3
	// released: 4 5
}

func ExamplePreload() {
	prices := map[string]int{"coffee": 400, "tea": 300} // stands for a table

	domain := cache.NewDomain()
	domain.LimitMemory(64 << 20)
	held, err := cache.New(cache.Config[string, int]{
		Domain: domain,
		Tags:   func(sku string) []string { return []string{"price:" + sku} },
		Size:   func(sku string, _ int) int { return len(sku) },
		// SELECT sku, cents FROM prices WHERE sku = ANY ($1)
		LoadMany: func(_ context.Context, skus []string, b *cache.Batch[string, int]) error {
			for _, sku := range skus {
				if cents, ok := prices[sku]; ok {
					b.Put(sku, cents)
				}
			}
			return nil
		},
		Preload: &cache.Preload[string]{
			// SELECT sku FROM prices WHERE $1::text IS NULL OR sku > $1 ORDER BY sku LIMIT $2
			List: func(_ context.Context, after *string, limit int) ([]string, error) {
				skus := slices.Sorted(maps.Keys(prices))
				skus = slices.DeleteFunc(skus, func(sku string) bool { return after != nil && sku <= *after })
				return skus[:min(limit, len(skus))], nil
			},
			KeyOf: func(tag string) (string, bool) { return strings.CutPrefix(tag, "price:") },
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer held.Close()

	for domain.Usage().Preloading { // A server would not wait: a read meanwhile is just a miss.
		time.Sleep(time.Millisecond)
	}
	cents, _, inMemory := held.Peek(context.Background(), "tea")
	fmt.Println(cents, inMemory)
	// Output: 300 true
}
