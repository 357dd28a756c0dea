package keeper

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"
)

// Binding ties a sealed value to its row and its purpose.
func (k Key) Binding(purpose string) string {
	return "credential/" + k.Kind + "/" + k.Name + "/" + purpose
}

func (k *Keeper) seal(key Key, g Grant) ([]byte, error) {
	plain, err := json.Marshal(g)
	if err != nil {
		return nil, wrap("encode the token", err)
	}
	return k.cfg.Sealer.Seal(plain, key.Binding("token")), nil
}

// Open reads a row's token column. NULL is the zero Grant.
func (k *Keeper) Open(key Key, sealed []byte) (Grant, error) {
	var g Grant
	if sealed == nil {
		return g, nil
	}
	plain, err := k.cfg.Sealer.Open(sealed, key.Binding("token"))
	if err != nil {
		return g, wrap("open the stored token", err)
	}
	if json.Unmarshal(plain, &g) != nil { // the decoder's error could quote the token
		return Grant{}, errors.New("the stored token is malformed")
	}
	return g, nil
}

// Replace puts g, or with a zero g nothing, in place of a row's token. Whatever
// mint is in flight for the row can no longer store its result.
func (k *Keeper) Replace(ctx context.Context, tx pgx.Tx, key Key, g Grant, refreshAt time.Time) (err error) {
	var sealed []byte
	if g.Access != "" {
		if sealed, err = k.seal(key, g); err != nil {
			return err
		}
	}
	_, err = tx.Exec(ctx, `
		UPDATE lockstep_credential.credentials
		SET token = $3, expires_at = $4, refresh_at = clock_timestamp() + $5::interval, version = gen_random_uuid(),
		    last_error = '', refusals = 0, cooldown_until = NULL, `+healthy+`, `+unlocked+`
		WHERE kind = $1 AND name = $2`, key.Kind, key.Name, sealed, zeronull.Timestamptz(g.ExpiresAt), until(refreshAt))
	return err
}
