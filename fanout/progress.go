package fanout

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/lockstep-cache/lockstep/backstop"
)

// progress is the roster as one snapshot saw it.
type progress struct {
	at        backstop.Cursor
	watermark string
	holdLeft  time.Duration // until leases from before the epoch have ended
	replicas  []replicaProgress
	received  time.Time
}

type replicaProgress struct {
	instance  int64
	leaseLeft time.Duration
	departed  bool
	applied   string // a snapshot; empty until the replica has reported
	behind    bool   // the log has rows that applied does not see
}

// progressSQL returns a row for the epoch, and one for every replica whose lease
// may be running or that has given it up. A time left is capped at its full
// length, in case the database's clock has been set back.
const progressSQL = `
	SELECT token::text, pg_current_snapshot()::text, watermark::text,
	       least(began_at + hold - clock_timestamp(), hold), NULL::bigint, false, false
	FROM lockstep.current_epoch
	UNION ALL
	SELECT NULL, applied::text, NULL, least(expires_at - clock_timestamp(), lease),
	       instance, departed, EXISTS (SELECT FROM lockstep.log_since(applied) OFFSET 0)
	FROM lockstep.roster WHERE epoch = $1 AND (expires_at > clock_timestamp() OR departed)`

func (s *syncLoop) poll(ctx context.Context) (*progress, error) {
	var (
		p                          progress
		r                          replicaProgress
		epoch, snapshot, watermark pgtype.Text
		instance                   pgtype.Int8
	)
	columns := []any{&epoch, &snapshot, &watermark, &r.leaseLeft, &instance, &r.departed, &r.behind}
	err := s.query(ctx, progressSQL, []any{s.joined}, columns, func() {
		if epoch.Valid {
			p.at = backstop.Cursor{Epoch: epoch.String, Snapshot: snapshot.String}
			p.watermark, p.holdLeft = watermark.String, r.leaseLeft
			return
		}
		r.instance, r.applied = instance.Int64, snapshot.String
		p.replicas = append(p.replicas, r)
	})
	if err != nil {
		return nil, fmt.Errorf("read the roster: %w", err)
	}
	if p.at.Epoch != s.joined {
		return nil, errEpochChanged
	}
	p.received = time.Now()
	return &p, nil
}

// acknowledges reports whether r can no longer serve anything older than point,
// which is of p's epoch and no later than p.
func (p *progress) acknowledges(r replicaProgress, point backstop.Cursor) bool {
	applied := backstop.Cursor{Epoch: p.at.Epoch, Snapshot: r.applied}
	if r.departed || applied.Covers(point) {
		return true
	}
	// The point also sees transactions that logged nothing, such as other
	// replicas' acknowledgements. Waiting for those would take a second round. It
	// is enough that no row is left to apply, provided none has been pruned unseen.
	return r.applied != "" && !r.behind &&
		(p.watermark == "" || applied.Covers(backstop.Cursor{Epoch: p.at.Epoch, Snapshot: p.watermark}))
}
