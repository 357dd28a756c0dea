package catalog

import "context"

// Each account, identity, service account and access key has a gate, which is an advisory lock.
// Transactions that issue credentials share the gates of all that they depend on, and
// a change to one of those closes its gate.
//
// Row locks would not do. Postgres lets a new sharer of a row pass a writer that is
// waiting for it, so a steady stream of issuing could keep a revocation waiting for ever.
// At a gate the writer waits only for those who came before it.
const (
	// signerGate comes before an access key's id, which may have been imported and so be any text.
	signerGate = "signer "
	// These stand for all access keys, and for all operators.
	signersGate, operatorsGate = "signers", "operators"
)

// ShareGates waits for changes to what has those ids, and holds off others until the transaction ends.
func (q Queries) ShareGates(ctx context.Context, ids ...string) error {
	return q.queue(ctx, `SELECT pg_advisory_xact_lock_shared(lockstep_iam.gate(id)) FROM unnest($1::text[]) id WHERE id <> ''`, ids)
}

// CloseGate waits for the issuing that depends on what has that id, and holds off more until
// the transaction ends. Call it before locking that row.
func (q Queries) CloseGate(ctx context.Context, id string) error {
	return q.queue(ctx, `SELECT pg_advisory_xact_lock(lockstep_iam.gate($1))`, id)
}
