package fanout

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

// ErrCommitUnknown is wrapped by the error for a transaction that may or may not stand,
// as when the reply to COMMIT is lost. Look at the database, or repeat a change that is
// safe to repeat, and then confirm.
var ErrCommitUnknown = errors.New("it is not known whether the change has committed")

// Transact runs change in a transaction on the node's pool, commits it if change returns
// nil, and confirms. It never succeeds for a change that the database has lost.
//
// An error that wraps [ErrUnconfirmed] means that the change has committed: retry
// [Node.Confirm], not the change. [ErrCommitUnknown] means that it may have. After any
// other, [ErrLost] included, the change is not in the database.
func (n *Node) Transact(ctx context.Context, change func(pgx.Tx) error) error {
	tx, err := n.pool.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx) //nolint:errcheck // After a commit it does nothing; after an error, that error matters more.
	if err := backstop.Trace(ctx, tx); err != nil {
		return err
	}
	if err := change(tx); err != nil {
		return err
	}
	write, err := n.Commit(ctx, tx)
	if err != nil {
		return err
	}
	return write.Confirm(ctx)
}

// A Write is a committed transaction that can be looked for in a later history.
type Write struct {
	node     *Node
	epoch    string // empty if no node had begun one yet
	xid      uint64 // zero if the transaction wrote nothing
	loggedAt int64
}

// Commit is the second half of [Node.Transact], for a transaction that the caller has begun
// as the node's role. It commits, and leaves the confirmation to the [Write].
func (n *Node) Commit(ctx context.Context, tx pgx.Tx) (Write, error) {
	w := Write{node: n}
	const aborted = 'E'
	if tx.Conn().PgConn().TxStatus() != aborted { // which tx.Commit reports
		err := tx.QueryRow(ctx, `SELECT * FROM lockstep.note_write()`).Scan(&w.epoch, &w.xid, &w.loggedAt)
		if err != nil {
			return w, explain(err)
		}
	}
	err := tx.Commit(ctx)
	// Postgres refuses a commit with an ERROR. It may end the session with a FATAL after committing.
	pgErr, answered := errors.AsType[*pgconn.PgError](err)
	refused := answered && pgErr.SeverityUnlocalized == "ERROR" || errors.Is(err, pgx.ErrTxCommitRollback)
	if err != nil && !refused && w.xid != 0 {
		err = fmt.Errorf("%w: %w", ErrCommitUnknown, err)
	}
	return w, err
}

// Confirm is [Node.Confirm], and fails with [ErrLost] only if this very write was lost. A
// transaction that found nothing to change counts as lost in any new history, since the
// state that it found may have been.
func (w Write) Confirm(ctx context.Context) error { return w.confirm(ctx, false) }

// ConfirmPromptly is [Node.ConfirmPromptly] in the same way.
func (w Write) ConfirmPromptly(ctx context.Context) error { return w.confirm(ctx, true) }

func (w Write) confirm(ctx context.Context, promptly bool) error {
	for {
		epoch, err := w.node.confirm(ctx, promptly)
		historyChanged := errors.Is(err, ErrLost) || errors.Is(err, confirm.ErrInDoubt)
		switch {
		case err == nil && epoch == w.epoch, err != nil && !historyChanged:
			return err
		case w.xid == 0:
			return ErrLost
		}
		if w.epoch, err = w.find(ctx); err != nil || epoch == w.epoch && !historyChanged {
			return err
		}
	}
}

// find returns the node's epoch if that has the write.
func (w Write) find(ctx context.Context) (epoch string, err error) {
	// The node may still be waiting for other replicas, and the pool may lead to a dead server.
	ctx, cancel := context.WithTimeout(ctx, w.node.cfg.Lease+2*w.node.cfg.queryTimeout())
	defer cancel()
	var found *bool
	if err = w.node.CatchUp(ctx); err == nil {
		err = w.node.borrow(ctx, func(db session.Borrowed) error {
			return db.QueryRow(ctx, `SELECT token::text, lockstep.has_write($1, $2) FROM lockstep.current_epoch`,
				strconv.FormatUint(w.xid, 10), w.loggedAt).Scan(&epoch, &found)
		})
	}
	switch {
	case err != nil:
		return "", fmt.Errorf("%w: the database has begun a new history: %w", ErrCommitUnknown, err)
	case found == nil:
		return "", fmt.Errorf("%w: the database has begun a new history, and pruned its log since", ErrCommitUnknown)
	case !*found:
		return "", ErrLost
	}
	return epoch, nil
}
