package pgtest

import (
	"context"
	"fmt"
	"sync"
	"testing"
)

// Coalescing is the condition that writers to watched tables send no notifications.
const Coalescing = `(SELECT lockstep.coalescing_left(last_value) > 0 FROM lockstep.coalescing_until)`

// Burst has several writers log tags and overlap, until stop or the end of the test.
func Burst(t testing.TB, url string) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	for i := range 4 {
		db := Pool(t, url)
		writers.Go(func() {
			for ctx.Err() == nil {
				_, err := db.Exec(context.Background(), fmt.Sprintf(`SELECT lockstep.invalidate('busy'); SELECT pg_sleep(0.0%d)`, 11+3*i))
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	stop = func() { cancel(); writers.Wait() }
	t.Cleanup(stop)
	return stop
}
