package witness

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
)

// FuzzMessages covers what a node reads of others: a witness's messages, which
// open only as they were signed, its URL, and the snapshots in cursors.
func FuzzMessages(f *testing.F) {
	witness, other := signer{"http://a", []byte("key")}, signer{"http://b", []byte("key")}
	asked := witness.sealRequest(request{Expiry{"00000000-0000-0000-0000-000000000001", 2}, time.Second, 3, 4})
	vouch := witness.sealReply(asked, time.Second)
	f.Add(asked, "HTTP://Host:80/", "3:9:3,5")
	f.Add(vouch, "https://[::1]:443/a%2f/", "3:3:")
	f.Fuzz(func(t *testing.T, message []byte, url, snapshot string) {
		if _, ok := witness.openRequest(message); ok != bytes.Equal(message, asked) {
			t.Errorf("the request %x opens: %t", message, ok)
		}
		if _, ok := witness.openReply(asked, message); ok != bytes.Equal(message, vouch) {
			t.Errorf("the reply %x opens: %t", message, ok)
		}
		if body := slices.Clone(message[:min(len(message), requestSize-sha256.Size)]); len(body) == requestSize-sha256.Size {
			signed := append(body, witness.sign("request", body)...)
			if p, ok := witness.openRequest(signed); !ok || !bytes.Equal(witness.sealRequest(p), signed) {
				t.Errorf("%x was read as %+v", signed, p)
			}
			if _, ok := other.openRequest(signed); ok {
				t.Errorf("%x opens at another witness", signed)
			}
			if _, ok := witness.openReply(signed, vouch); ok != bytes.Equal(signed, asked) {
				t.Errorf("a vouch for another request answers %x", signed)
			}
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
