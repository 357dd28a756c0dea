package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const clusterPath = "/management/cluster"

// status fails without the roster, for a fault, while changes are lost or while rules differ, after showing what it knows.
func (a *app) status(ctx context.Context, _ []string) error {
	cluster, err := get[admin.Cluster](ctx, a, clusterPath)
	if apierr.Is(err, apierr.CodeUnavailable) {
		return a.whyUnready(ctx, err)
	}
	if err != nil {
		return err
	}
	if outage := cluster.Outage(); outage != "" {
		a.note("%s", outage)
	}
	for _, warning := range cluster.Warnings() {
		a.note("%s", warning)
	}
	err = show(a, cluster, func(t table) {
		replicaRows(t, cluster)
		if flushes := cluster.Self.ClassFlushes; len(flushes) > 0 {
			t.row()
			t.row("CLASS", "FLUSHES ON "+cluster.Self.ID, "TABLES")
			for _, f := range flushes {
				t.row(f.Class, strconv.FormatInt(f.Count, 10), f.Tables)
			}
		}
		if q := cluster.Self.Quorum; q != nil {
			t.row()
			t.row("WITNESS", "STATE, AS "+cluster.Self.ID+" SEES IT")
			for _, w := range q.Witnesses {
				t.row(w.URL, withCause(string(w.State), w.Cause))
			}
		}
	})
	if err == nil && cluster.RosterError != "" {
		return fmt.Errorf("the other replicas cannot be listed: %s", cluster.RosterError)
	}
	faults := cluster.Faults()
	if loss := cluster.Loss(); loss != "" {
		faults = append(faults, loss+"; see `lockstep lost list`, and then run `lockstep lost accept --yes`")
	}
	if len(cluster.RuleFaults) > 0 {
		faults = append(faults, "the replicas do not all decide by the same rules")
	}
	if err == nil && faults != nil {
		return errors.New(strings.Join(faults, "\n"))
	}
	return err
}

// whyUnready asks a replica that cannot check a credential what it tells anyone.
func (a *app) whyUnready(ctx context.Context, refusal error) error {
	c, err := a.anonymousClient()
	if err == nil {
		_, err = client.Get[ops.None](ctx, c, "/readyz")
	}
	if _, answered := errors.AsType[*apierr.Error](err); answered {
		return err
	}
	return refusal
}

func replicaRows(t table, cluster admin.Cluster) {
	replicas, q := cluster.Listed(), cluster.Self.Quorum
	graces := q != nil || slices.ContainsFunc(replicas, func(r fanout.Replica) bool { return r.GraceLeft > 0 })
	row := func(cells ...string) {
		if !graces {
			cells = slices.Delete(cells, 4, 5)
		}
		t.row(cells...)
	}
	row("REPLICA", "ADDRESS", "VERSION", "LEASE LEFT", "GRACE LEFT", "LAG", "MEMORY", "PRELOAD", "ENTRIES", "LISTENER")
	for _, r := range replicas {
		lease, grace, lag := fmt.Sprintf("%.1f of %g s", r.LeaseLeft.Seconds(), r.Lease.Seconds()), "-", milliseconds(r.Lag)
		if r.Self && q != nil && q.OnVouches {
			lease = "on vouches"
		} else if r.Silent {
			lease = "silent"
		}
		if r.GraceLeft > 0 {
			grace = admin.Seconds(r.GraceLeft)
		}
		if cluster.RosterError != "" {
			lag = "-"
		}
		row(r.ID, r.Address, r.Version, lease, grace, lag, admin.Memory(r.Caches), admin.Warmth(r.Caches), admin.Verified(r.Caches), withCause(string(r.Listener), r.ListenerCause))
	}
}

func withCause(state, cause string) string {
	if cause == "" {
		return state
	}
	return state + ": " + cause
}
