package textfile_test

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestDecode(t *testing.T) {
	const clean = "a = \"café 😀\"\n\nb = 2\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	forms := []string{clean, crlf, strings.ReplaceAll(clean, "\n", "\r"), "\ufeff" + crlf, "\ufeff\ufeff" + clean}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		form, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(crlf)
		must.OK(t, err)
		forms = append(forms, form)
	}
	for _, form := range forms {
		if got, err := textfile.Decode([]byte(form)); err != nil || string(got) != clean {
			t.Errorf("Decode(%q) = %q, %v", form, got, err)
		}
	}
	if got, err := textfile.Decode([]byte("\ufeffa\ufffd")); err != nil || string(got) != "a\ufffd" {
		t.Errorf("U+FFFD in UTF-8 became %q, %v", got, err)
	}
	for _, empty := range []string{"", "\ufeff", "\xff\xfe"} {
		if got, err := textfile.Decode([]byte(empty)); err != nil || len(got) != 0 {
			t.Errorf("Decode(%q) = %q, %v", empty, got, err)
		}
	}
}

func TestDecodeRefusesWhatItWouldMisread(t *testing.T) {
	for raw, want := range map[string]string{
		"a\r\ncaf\xe9":                  "line 2: byte 0xE9 is not UTF-8",
		"ab\x00":                        "line 1: byte 0x00 is not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00": "line 1: byte 0x00 is not UTF-8",
		"a\x00b\x00":                    "line 1: byte 0x00 is not UTF-8",
		"\ufeffcaf\xe9":                 "line 1: byte 0xE9 is not UTF-8",
		"\xff\xfe\n\x00b":               "line 2: the UTF-16 text is damaged",
		"\xff\xfe\x3d\xd8":              "line 1: the UTF-16 text is damaged",
		"\xff\xfe\x3d\xd8a\x00":         "line 1: the UTF-16 text is damaged",
	} {
		if _, err := textfile.Decode([]byte(raw)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Decode(%q): %v, want %s", raw, err, want)
		}
	}
}

func TestRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if _, err := textfile.Read(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
	for _, c := range []struct{ raw, want string }{
		{"\ufeffa\r\n", "a\n"},
		{"\xe9", "read " + path + ": line 1: byte 0xE9 is not UTF-8 text; save the file as UTF-8"},
		{strings.Repeat("a", textfile.MaxSize+1), "read " + path + ": larger than the limit of 16 MiB"},
	} {
		must.Write(t, path, c.raw)
		got, err := textfile.Read(path)
		if err != nil {
			got = []byte(err.Error())
		}
		if string(got) != c.want {
			t.Errorf("got %.200q, want %q", got, c.want)
		}
	}
}

func TestReadLine(t *testing.T) {
	const line = "pässword Ċ " // In UTF-16, a byte of Ċ is that of a line feed.
	forms := []string{line, line + "\n", "\ufeff" + line + "\r\nmore\n"}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		form, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(line + "\r\nmore\r\n")
		must.OK(t, err)
		forms = append(forms, form)
	}
	for _, form := range forms {
		if got, err := textfile.ReadLine(strings.NewReader(form)); err != nil || got != line {
			t.Errorf("ReadLine(%q) = %q, %v", form, got, err)
		}
	}
}

func TestReadLineRefusesWhatItWouldMisread(t *testing.T) {
	for _, raw := range []string{"caf\xe9\n", "a\x00b\x00\n\x00", "\xff\xfe\x3d\xd8a\x00", strings.Repeat("a", 65<<10)} {
		if got, err := textfile.ReadLine(strings.NewReader(raw)); err == nil {
			t.Errorf("ReadLine(%.20q) = %.20q", raw, got)
		}
	}
}
