// Package textfile reads text as editors and shells save it, so that parsers
// see only UTF-8 with LF line ends.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxSize is the most that Read and ReadAll take, in bytes.
const MaxSize = 16 << 20

// Read returns the decoded contents of a file. Every error is an
// [*os.PathError].
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := ReadAll(f)
	if _, named := errors.AsType[*os.PathError](err); err != nil && !named {
		return nil, &os.PathError{Op: "read", Path: path, Err: err}
	}
	return text, err
}

// ReadAll is Read for a stream, such as standard input.
func ReadAll(r io.Reader) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > MaxSize {
		return nil, fmt.Errorf("larger than the limit of %d MiB", MaxSize>>20)
	}
	return Decode(raw)
}

// ReadLine returns the first line of a stream, of at most 64 KiB, without its end.
// It does not wait for the stream to end. Its errors quote nothing, since the line
// may be a secret.
func ReadLine(r io.Reader) (string, error) {
	lines := bufio.NewScanner(transform.NewReader(r, decoder()))
	if !lines.Scan() {
		return "", lines.Err()
	}
	if strings.ContainsAny(lines.Text(), "\x00\ufffd") { // U+FFFD also matches invalid UTF-8.
		return "", errors.New("the first line is not valid text; give it in UTF-8")
	}
	return lines.Text(), nil
}

// decoder converts UTF-16 that begins with a byte-order mark, and passes UTF-8 through.
func decoder() transform.Transformer { return unicode.BOMOverride(transform.Nop) }

// Decode returns raw as UTF-8 with LF line ends and no byte-order mark. It takes UTF-8,
// or UTF-16 with a byte-order mark, and refuses anything else.
func Decode(raw []byte) ([]byte, error) {
	decoded, _, err := transform.Bytes(decoder(), raw)
	if err != nil {
		return nil, err
	}
	converted := !bytes.HasSuffix(raw, decoded)
	text := bytes.TrimLeft(decoded, "\ufeff")
	if bytes.ContainsRune(text, '\r') { // The API's bodies come through here, and seldom have one.
		text = []byte(lineEnds.Replace(string(text)))
	}
	for i, line := 0, 1; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		switch {
		case r == '\n':
			line++
		case r == utf8.RuneError && converted:
			// The decoder puts U+FFFD in the place of damage, which would alter a name or a secret.
			return nil, fmt.Errorf("line %d: the UTF-16 text is damaged or cut short; save the file as UTF-8", line)
		case r == 0, r == utf8.RuneError && size == 1:
			return nil, fmt.Errorf("line %d: byte 0x%02X is not UTF-8 text; save the file as UTF-8", line, text[i])
		}
		i += size
	}
	return text, nil
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")
