package witness

import (
	"bytes"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
)

// FuzzMessages covers what a node reads of others: a witness's messages, which
// open only as they were signed, its URL, and the snapshots in cursors.
func FuzzMessages(f *testing.F) {
	witness, other := signer{"http://a", []byte("key")}, signer{"http://b", []byte("key")}
	asked := seal(witness, nil, request{Client: 3, Serial: 4, Expiry: Expiry{"00000000-0000-0000-0000-000000000001", 2}, Length: time.Second})
	vouch := seal(witness, asked, reply{Length: time.Second, Notices: [][]byte{[]byte("notice")}})
	f.Add(asked, "HTTP://Host:80/", "3:9:3,5")
	f.Add(vouch, "https://[::1]:443/a%2f/", "3:3:")
	f.Fuzz(func(t *testing.T, message []byte, url, snapshot string) {
		if _, ok := open[request](witness, nil, message); ok != bytes.Equal(message, asked) {
			t.Errorf("the request %x opens: %t", message, ok)
		}
		if _, ok := open[reply](witness, asked, message); ok != bytes.Equal(message, vouch) {
			t.Errorf("the reply %x opens: %t", message, ok)
		}
		lodging := seal(witness, nil, request{Lodge: message})
		if r, ok := open[request](witness, nil, lodging); !ok || !bytes.Equal(r.Lodge, message) {
			t.Errorf("%x was read as %+v", lodging, r)
		}
		if _, ok := open[request](other, nil, lodging); ok {
			t.Errorf("%x opens at another witness", lodging)
		}
		if _, ok := open[reply](witness, lodging, vouch); ok {
			t.Errorf("a vouch for another request answers %x", lodging)
		}

		if canonical := witnesslist.Canonical(url); witnesslist.Canonical(canonical) != canonical {
			t.Errorf("%q is spelled %q, and that %q", url, canonical, witnesslist.Canonical(canonical))
		}

		read, early, late := backstop.Cursor{Snapshot: snapshot}, backstop.Cursor{Snapshot: "3:6:3"}, backstop.Cursor{Snapshot: "7:9:7"}
		if read.Covers(late) && !read.Covers(early) || early.Covers(read) && !late.Covers(read) || read.Covers(early) && !read.Covers(read) {
			t.Errorf("%q breaks the order of cursors", snapshot)
		}
	})
}
