package admin

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// Resealed is the result of Reseal.
type Resealed struct {
	Count int64 `json:"resealed"`
	// StillSealing names the processes that put new secrets under another key.
	StillSealing []string `json:"still_sealing,omitempty"`
}

// Reseal moves every secret to db's current master key, unless a process that is
// serving lacks that key. One that does not say which keys it has counts as lacking
// it, unless trustUndeclared is set.
func Reseal(ctx context.Context, db *catalog.Catalog, trustUndeclared bool) (Resealed, error) {
	vet := func(holders []catalog.Keyholder) error {
		if ids := named(holders, func(h catalog.Keyholder) bool { return h.Declared && !h.Opens }); ids != nil {
			return fmt.Errorf("the new master key is missing on %s, which could then read no secret. "+
				"Restart each with that key, as LOCKSTEP_MASTER_KEY or among LOCKSTEP_SPARE_MASTER_KEYS", strings.Join(ids, ", "))
		}
		if ids := named(holders, func(h catalog.Keyholder) bool { return !h.Declared }); ids != nil && !trustUndeclared {
			return fmt.Errorf("it is not known whether the new master key is on %s: a replica that is still starting does not say, "+
				"nor does a program that uses only the library. "+
				"Wait for each or stop it, or add --trust-undeclared if each has that key or needs none", strings.Join(ids, ", "))
		}
		return nil
	}
	if err := db.BeginReseal(ctx, vet); err != nil {
		return Resealed{}, fmt.Errorf("nothing was resealed: %w", err)
	}
	n, err := db.Reseal(ctx)
	if err != nil {
		return Resealed{}, err
	}
	// A program that uses only the library checks no key, and may have joined meanwhile.
	holders, err := db.Keyholders(ctx)
	if err == nil {
		err = vet(holders)
	}
	if err != nil {
		return Resealed{}, fmt.Errorf("every secret is resealed, but on a second look at the fleet: %w", err)
	}
	return Resealed{n, named(holders, func(h catalog.Keyholder) bool { return h.Declared && !h.Seals })}, nil
}

func named(holders []catalog.Keyholder, chosen func(catalog.Keyholder) bool) (ids []string) {
	for _, h := range holders {
		if chosen(h) {
			ids = append(ids, h.ID)
		}
	}
	return slices.Compact(ids)
}
