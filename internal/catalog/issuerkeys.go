package catalog

import (
	"context"
	"time"
)

// OIDCIssuersTag covers what the fleet knows of every OIDC issuer.
const OIDCIssuersTag = "oidc-issuers"

// OIDCIssuer is what the fleet knows of one: an oidc.SharedKeys, and more.
type OIDCIssuer struct {
	URL              string
	Document         []byte
	Version, Dropped int64
	Unchecked        bool
	// PrunedUntil, if set, is the latest IssuedUntil among its pruned revocations.
	PrunedUntil *time.Time
	History     []IssuerKeyChange // oldest first
}

// IssuerKeyChange is one change of an issuer's keys. It has ages, in seconds, and
// not times, so that no two clocks are compared.
type IssuerKeyChange struct {
	Document   []byte
	Drop       bool
	ChangedAge float64
	FetchedAge *float64 // nil if the provider has never been seen to give the document
}

// Versions follow the clock, so that one written after a restore is still above
// all that the replicas have seen.
const (
	firstVersion = `(extract(epoch FROM now()) * 1e6)::bigint`
	nextVersion  = `greatest(k.version + 1, excluded.version)`
)

// OIDCIssuers returns every issuer that has a record.
func (q Queries) OIDCIssuers(ctx context.Context) ([]OIDCIssuer, error) {
	return list[OIDCIssuer](ctx, q, `
		SELECT issuer, document, version, dropped_version, unchecked, pruned_until, (
			SELECT json_agg(json_build_object('Document', encode(h.document, 'base64'), 'Drop', is_drop,
				'ChangedAge', date_part('epoch', now() - changed_at), 'FetchedAge', date_part('epoch', now() - fetched_at)) ORDER BY h.version)
			FROM lockstep_iam.oidc_key_history h WHERE h.issuer = k.issuer)
		FROM lockstep_iam.oidc_issuers k`)
}

// PublishIssuerKeys records a fetched key set, unless the record has changed
// since it had the version base. It completes a drop that was left unchecked.
func (q Queries) PublishIssuerKeys(ctx context.Context, issuer string, base int64, document []byte) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.oidc_issuers AS k (issuer, document, version) VALUES ($1, $3, `+firstVersion+`)
		ON CONFLICT (issuer) DO UPDATE SET document = excluded.document, version = `+nextVersion+`,
			dropped_version = CASE WHEN k.unchecked THEN `+nextVersion+` ELSE k.dropped_version END, unchecked = false
		WHERE k.version = $2`, issuer, base, document)
	return err
}

// RecordIssuerFetch notes that the provider has just given the keys of that version.
func (q Queries) RecordIssuerFetch(ctx context.Context, issuer string, version int64) error {
	_, err := q.db.Exec(ctx, `UPDATE lockstep_iam.oidc_key_history SET fetched_at = now() WHERE issuer = $1 AND version = $2`, issuer, version)
	return err
}

// DropIssuerKeys has every replica forget the keys that are not in document.
// With a nil document the last one stands, unchecked, until the next is published.
func (q Queries) DropIssuerKeys(ctx context.Context, issuer string, document []byte) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.oidc_issuers AS k (issuer, document, version, dropped_version, unchecked)
		VALUES ($1, $2::bytea, `+firstVersion+`, `+firstVersion+`, $2 IS NULL)
		ON CONFLICT (issuer) DO UPDATE SET document = coalesce(excluded.document, k.document),
			version = `+nextVersion+`, dropped_version = `+nextVersion+`, unchecked = excluded.unchecked`, issuer, document)
	return err
}

// IssuerAccount is the account of an issuer's principals.
type IssuerAccount struct {
	// Setting is the id that the settings give; empty means the default account.
	Setting string
	// ID is empty if that is meant and there is none yet.
	ID     string
	Exists bool
}

// IssuerAccounts returns the account that each setting means.
func (q Queries) IssuerAccounts(ctx context.Context, settings []string) ([]IssuerAccount, error) {
	return list[IssuerAccount](ctx, q, `
		SELECT setting, meant, EXISTS (SELECT FROM lockstep_iam.accounts WHERE id = meant)
		FROM unnest($1::text[]) setting, coalesce(nullif(setting, ''), (SELECT default_account_id FROM lockstep_iam.installation), '') meant`, settings)
}
