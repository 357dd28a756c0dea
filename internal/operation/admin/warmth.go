package admin

import (
	"fmt"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
)

// Memory says how much of its bound a replica's caches use. The command line and
// the console show the same words.
func Memory(u cache.Usage) string {
	if u.MaxBytes == 0 { // It has yet to report.
		return "-"
	}
	return fmt.Sprintf("%.1f of %d MB", float64(u.Bytes)/(1<<20), u.MaxBytes>>20)
}

// Warmth says how a replica's preload stands.
func Warmth(u cache.Usage) string {
	switch {
	case u.MaxBytes == 0:
		return "-"
	case u.Preloading:
		return fmt.Sprintf("loading, %d so far", u.Preloaded)
	case u.LeftOut > 0:
		return fmt.Sprintf("does not fit: %d of %d held", u.Preloaded, u.Preloaded+u.LeftOut)
	case u.Preloaded == 0:
		return "off"
	}
	return fmt.Sprintf("all %d held", u.Preloaded)
}

// Verified says how many entries a replica has compared with the database, and with what result.
func Verified(u cache.Usage) string {
	if u.Stale == 0 {
		return fmt.Sprintf("%d checked, none stale", u.Verified)
	}
	return fmt.Sprintf("%d checked, %d stale", u.Verified, u.Stale)
}

// advice names the setting that keeps a replica from staying warm, if one does.
func advice(r fanout.Replica) string {
	switch {
	case r.Caches.LeftOut > 0:
		return r.ID + " cannot hold every user, and loads the rest on demand. Raise auth.cache.max_memory_mb, or max_entries if that is set."
	case r.Caches.Late:
		return r.ID + " cannot renew its caches before they expire. Raise auth.cache.ttl_seconds."
	}
	return ""
}
