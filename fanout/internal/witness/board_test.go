package witness

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestAFullBoardFitsInMessagesAndTakesNoMore(t *testing.T) {
	b := NewBoard(func([]byte) (func(), error) { return func() {}, nil })
	notice := func(i int) []byte { return fmt.Appendf(nil, "%*d", MaxNoticeBytes, i) }
	for i := range 2 * maxNotices {
		if _, err := b.post(notice(i), maxNotices); (err != nil) != (i >= maxNotices) {
			t.Fatalf("announcing notice %d: %v", i, err)
		}
		_, err := b.PostAll([][]byte{notice(i)})
		must.OK(t, err)
	}
	if _, err := b.PostAll([][]byte{notice(-1)}); !errors.Is(err, errFull) {
		t.Errorf("one more gave %v, and so its vouch would count", err)
	}
	s := signer{"http://a", []byte("key")}
	asked := seal(s, nil, request{math.MaxInt64, math.MaxUint64, Expiry{string(bytes.Repeat([]byte("e"), 36)), math.MaxInt64}, math.MaxInt64, b.ids(), notice(0)})
	must.Equal(t, "the request fits", len(asked) <= maxRequestBytes, true)
	must.Equal(t, "the reply fits", len(seal(s, asked, b.exchange(request{}))) <= maxReplyBytes, true)
}

func TestANoticeIsEnforcedOnce(t *testing.T) {
	var calls, inForce int
	b := NewBoard(func(notice []byte) (func(), error) {
		if calls++; string(notice) == "forged" {
			return nil, errors.New("not signed")
		}
		inForce++
		return func() { inForce-- }, nil
	})
	offer := func() {
		_, err := b.PostAll([][]byte{[]byte("forged"), []byte("true"), nil})
		must.OK(t, err)
	}
	offer()
	offer()
	must.Equal(t, "a forged notice is lodged", b.exchange(request{Lodge: []byte("forged")}).Lodged, false)
	must.Equal(t, "in force", inForce, 1)
	b.Remove(b.Take()[0])
	offer()
	must.Equal(t, "calls, in force and held", fmt.Sprint(calls, inForce, b.Len()), "2 0 0")
}
