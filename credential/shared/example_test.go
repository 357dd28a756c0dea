package shared_test

import (
	"context"
	"log"
	"net/http"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/shared"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

// Every replica runs this, and one of them at a time calls mint.
func Example() {
	var (
		ctx  = context.Background()
		pool *pgxpool.Pool       // yours
		key  []byte              // 32 random bytes, the same on every replica
		mint credential.MintFunc // as for credential.New
	)
	if err := migrations.Connections(ctx, pool); err != nil {
		log.Fatal(err)
	}
	node, err := fanout.Start(ctx, pool, fanout.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()
	sealer, err := credential.NewSealer(key)
	if err != nil {
		log.Fatal(err)
	}
	provider, err := shared.New(ctx, pool, node, sealer, credential.Config{Name: "registry", Mint: mint})
	if err != nil {
		log.Fatal(err)
	}
	defer provider.Close()

	_ = &http.Client{Transport: credential.Transport(provider, nil)}
}
