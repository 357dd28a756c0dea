package catalog

import "context"

// IssuerKeysTag covers what the fleet knows of an OIDC issuer's keys.
func IssuerKeysTag(issuer string) string { return "jwks:" + issuer }

// IssuerKeys is an oidc.SharedKeys.
type IssuerKeys struct {
	Document         []byte
	Version, Dropped int64
	Unchecked        bool
}

// Versions follow the clock, so that one written after a restore is still above
// all that the replicas have seen.
const (
	firstVersion = `(extract(epoch FROM now()) * 1e6)::bigint`
	nextVersion  = `greatest(k.version + 1, excluded.version)`
)

// IssuerKeys returns an issuer's record, or the zero value.
func (q Queries) IssuerKeys(ctx context.Context, issuer string) (IssuerKeys, error) {
	return one[IssuerKeys](ctx, q, nil, `SELECT document, version, dropped, unchecked FROM lockstep_iam.oidc_keys WHERE issuer = $1`, issuer)
}

// PublishIssuerKeys records a fetched key set, unless the record has changed
// since it had the version base. It completes a drop that was left unchecked.
func (q Queries) PublishIssuerKeys(ctx context.Context, issuer string, base int64, document []byte) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.oidc_keys AS k (issuer, document, version) VALUES ($1, $3, `+firstVersion+`)
		ON CONFLICT (issuer) DO UPDATE SET document = excluded.document, version = `+nextVersion+`,
			dropped = CASE WHEN k.unchecked THEN `+nextVersion+` ELSE k.dropped END, unchecked = false
		WHERE k.version = $2`, issuer, base, document)
	return err
}

// DropIssuerKeys has every replica forget the keys that are not in document.
// With a nil document the last one stands, unchecked, until the next is published.
func (q Queries) DropIssuerKeys(ctx context.Context, issuer string, document []byte) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.oidc_keys AS k (issuer, document, version, dropped, unchecked)
		VALUES ($1, $2::bytea, `+firstVersion+`, `+firstVersion+`, $2 IS NULL)
		ON CONFLICT (issuer) DO UPDATE SET document = coalesce(excluded.document, k.document),
			version = `+nextVersion+`, dropped = `+nextVersion+`, unchecked = excluded.unchecked`, issuer, document)
	return err
}
