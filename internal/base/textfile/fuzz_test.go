package textfile_test

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
)

// FuzzDecode holds that what is accepted is plain UTF-8, and that it reads the
// same in each encoding that an editor might save it in.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a = 1\r\nb\r", "\ufeff{}", "\xff\xfea\x00\x3d\xd8\x00\xde", "\x00a\x00\n", "\xfe\xff\xd8\x3d", "caf\xe9", "\xff\xfe\x00\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := textfile.Decode(raw)
		if err != nil {
			return
		}
		if !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") || bytes.HasPrefix(text, []byte("\ufeff")) {
			t.Fatalf("%q became %q", raw, text)
		}
		windows := "\ufeff" + strings.ReplaceAll(string(text), "\n", "\r\n")
		var little, big []byte
		for _, unit := range utf16.Encode([]rune(windows)) {
			little, big = binary.LittleEndian.AppendUint16(little, unit), binary.BigEndian.AppendUint16(big, unit)
		}
		forms := [][]byte{text, []byte(windows)}
		if !bytes.Contains(text, []byte("\ufffd")) { // In UTF-16 that is taken for damage.
			forms = append(forms, little, big)
		}
		for _, saved := range forms {
			if again, err := textfile.Decode(saved); err != nil || !bytes.Equal(again, text) {
				t.Errorf("%q, saved as %q, became %q: %v", text, saved, again, err)
			}
		}
	})
}
