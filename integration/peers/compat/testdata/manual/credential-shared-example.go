package shared_test

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/credential"
)

var (
	yourPool, _ = pgxpool.New(context.Background(), os.Getenv("DATABASE_URL"))
	yourKey     = []byte("0123456789abcdefghijklmnopqrstuv")
)

func yourMint(context.Context, credential.Token) (credential.Token, error) {
	return credential.Token{Value: "minted", ExpiresAt: time.Now().Add(time.Hour)}, nil
}

func Example_run() {
	Example() // It exits on any error.
	fmt.Println("done")
	// Output: done
}
