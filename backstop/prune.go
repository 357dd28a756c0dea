package backstop

import (
	"context"
	"fmt"
	"time"
)

// pruneBatch keeps each of Prune's transactions short.
const pruneBatch = 20_000

// Prune deletes rows that committed at least retention ago and returns how many.
//
// Call it several times per retention: each call notes what has committed so
// far, and a call one retention later deletes that. Any number of processes may
// call it, with any retentions. A reader whose cursor is left behind is told to
// flush.
func Prune(ctx context.Context, db DB, retention time.Duration) (int64, error) {
	if retention <= 0 {
		return 0, fmt.Errorf("backstop: prune: retention %v is not positive", retention)
	}
	var total int64
	for {
		var pruned int64
		err := db.QueryRow(ctx, `SELECT lockstep.prune_log($1, $2)`, retention, pruneBatch).Scan(&pruned)
		if err != nil {
			return total, fmt.Errorf("backstop: prune: %w", err)
		}
		if total += pruned; pruned < pruneBatch {
			return total, nil
		}
	}
}
