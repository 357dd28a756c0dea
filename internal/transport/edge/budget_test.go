package edge

import (
	"net/netip"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const mib = 1 << 20

// fill takes all that c can get, in requests of that size, and returns the MiB.
func fill(b *Budget, c client, size int64) (taken int64) {
	for (&share{budget: b, client: c}).grow(size) == nil {
		taken += size
	}
	return taken / mib
}

func fromAddress(s trustLevel, address string) client {
	return client{trust: s, network: networkOf(netip.MustParseAddr(address))}
}

func TestNoClientTakesTheWholeBudget(t *testing.T) {
	b := NewBudget(64 * mib)
	for i, want := range []int64{32, 16, 8, 4} {
		must.Equal(t, "a principal's MiB", fill(b, client{trust: authenticated, name: string(rune('a' + i))}, mib), want)
	}

	b = NewBudget(64 * mib)
	must.Equal(t, "an unverified sender's MiB", fill(b, fromAddress(unverified, "2001:db8::1"), mib), 24)
	must.Equal(t, "more from the same /64", fill(b, fromAddress(unverified, "2001:db8::2"), mib), 0)
	must.Equal(t, "another unverified sender's", fill(b, fromAddress(unverified, "192.0.2.1"), mib), 12)
}

func TestUnauthenticatedSendersStarveNobody(t *testing.T) {
	b := NewBudget(64 * mib)
	flood := func(s trustLevel) {
		for address := netip.MustParseAddr("192.0.2.0"); address.As4()[3] < 255; address = address.Next() {
			fill(b, fromAddress(s, address.String()), freeBytes+1)
		}
	}
	flood(anonymous)
	signed := share{budget: b, client: fromAddress(unverified, "192.0.2.1")}
	must.OK(t, signed.grow(16*mib))
	signed.release()

	flood(unverified)
	must.OK(t, (&share{budget: b, client: fromAddress(anonymous, "192.0.2.1")}).grow(freeBytes))
	must.Equal(t, "an authenticated caller's MiB", fill(b, client{trust: authenticated}, mib), 4)
}

func TestShares(t *testing.T) {
	b, alice := NewBudget(64*mib), client{trust: authenticated, name: "alice"}
	held := share{budget: b, client: alice}
	must.Equal(t, "the status for more than can ever fit", apierr.From(held.grow(33*mib)).Status, 413)
	must.OK(t, held.grow(30*mib))

	next := share{budget: b, client: fromAddress(unverified, "192.0.2.1")}
	must.OK(t, next.grow(8*mib))
	must.Equal(t, "the status once it proves to be hers too", apierr.From(next.moveTo(alice)).Status, 503)

	next.release()
	held.release()
	held.release()
	must.Equal(t, "what is held in the end", b.byTrust, [trustLevels]int64{})
	must.Equal(t, "the clients remembered", len(b.byClient), 0)
}
