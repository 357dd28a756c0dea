package member

import (
	"context"
	"log/slog"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// notices is the fanout.NoticeKeeper of revocations.
type notices struct {
	catalog  *catalog.Catalog
	denylist *auth.Denylist
	log      *slog.Logger
}

func (k notices) Enforce(sealed []byte) (lift func(), _ error) {
	n, err := k.catalog.OpenNotice(sealed)
	if err != nil {
		return nil, err
	}
	k.log.Warn("enforcing a revocation that came through the witnesses", "actor", n.Audit.Actor, "action", n.Audit.Action, "target", n.Audit.Target)
	return k.denylist.Add(n), nil
}

func (k notices) Store(ctx context.Context, node *fanout.Node, sealed []byte) (fanout.Write, error) {
	n, err := k.catalog.OpenNotice(sealed)
	if err != nil {
		return fanout.Write{}, err
	}
	var stored *catalog.AuditEntry
	write, err := k.catalog.Through(node).Commit(ctx, func(ctx context.Context, tx catalog.Queries) (err error) {
		stored, err = tx.StoreNotice(ctx, n)
		return err
	})
	if err == nil && stored != nil {
		k.log.Info("changed", "actor", stored.Actor, "action", stored.Action, "account_id", stored.AccountID, "target", stored.Target, "detail", stored.Detail)
	}
	return write, err
}
