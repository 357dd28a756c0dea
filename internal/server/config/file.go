package config

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
	"github.com/lockstep-cache/lockstep/internal/base/textfile"
)

// maxFileSize is the largest configuration file, in bytes.
const maxFileSize = 1 << 20

// Load returns the defaults, overlaid with the file at path if there is one and
// then with the environment. It does not validate them.
func Load(path string, lookupEnv func(string) (string, bool)) (Config, error) {
	c := Default()
	if path != "" {
		text, err := textfile.Read(path)
		if err != nil {
			return c, fmt.Errorf("configuration: %w", err)
		}
		if err := c.Decode(text); err != nil {
			return c, fmt.Errorf("%s: %w", path, err)
		}
	}
	err := applyEnv(reflect.ValueOf(&c).Elem(), envPrefix, lookupEnv)
	c.noteSources(path, lookupEnv)
	c.SpellAddresses()
	c.noDatabaseURL, c.noMasterKey = EmptyFile(lookupEnv, envPrefix+"_DATABASE_URL"), EmptyFile(lookupEnv, envPrefix+"_MASTER_KEY")
	return c, err
}

// Decode overlays c with TOML text. Its errors give lines and keys but never
// values, which may be secrets.
func (c *Config) Decode(text []byte) error {
	if len(text) > maxFileSize {
		return fmt.Errorf("the file is larger than %d bytes", maxFileSize)
	}
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(c)
	if strict, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		errs := make([]error, len(strict.Errors))
		for i, e := range strict.Errors {
			line, _ := e.Position()
			key := strings.Join(e.Key(), ".")
			errs[i] = fmt.Errorf("line %d: unknown key %q%s", line, key, spelling.Hint("%q", nearestKey(key)))
		}
		return errors.Join(errs...)
	}
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, column := e.Position()
		key, cause := strings.Join(e.Key(), "."), strings.TrimPrefix(e.Error(), "toml: ")
		if r := runeAt(text, line, column); r > unicode.MaxASCII && unicode.In(r, unicode.Zs, unicode.Cf, unicode.Pi, unicode.Pf) {
			// The parser would name only its first byte.
			cause = fmt.Sprintf("column %d has %U, a typographic space or quotation mark; type a plain one", column, r)
		}
		if t, known := keyTypes()[key]; known {
			if strings.HasPrefix(cause, "cannot ") {
				cause = "expected " + describe(t) // in place of Go's names for things
			}
			cause = key + ": " + cause
		}
		return fmt.Errorf("line %d: %s", line, cause)
	}
	return err
}

// runeAt counts from 1, and columns in bytes.
func runeAt(text []byte, line, column int) rune {
	lines := bytes.Split(text, []byte("\n"))
	if line < 1 || line > len(lines) || column < 1 || column > len(lines[line-1]) {
		return 0
	}
	r, _ := utf8.DecodeRune(lines[line-1][column-1:])
	return r
}

func describe(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Bool:
		return "true or false"
	case reflect.Int:
		return "a whole number"
	case reflect.Float64:
		return "a number"
	case reflect.Pointer:
		return describe(t.Elem())
	case reflect.Slice:
		if isListOfTables(t) {
			return "a list of tables, each headed [[like.this]]"
		}
		return `a list, as in ["a", "b"]`
	}
	if isTable(t) {
		return "a table"
	}
	return "a string in quotes"
}

// isTable reports whether t is a TOML table, and not a struct that is read from text.
func isTable(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && !reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func isListOfTables(t reflect.Type) bool { return t.Kind() == reflect.Slice && isTable(t.Elem()) }

// Keys lists every table and key that a file may have, in dotted form.
func Keys() []string { return slices.Sorted(maps.Keys(keyTypes())) }

func keyTypes() map[string]reflect.Type {
	types := map[string]reflect.Type{}
	var walk func(t reflect.Type, prefix string)
	walk = func(t reflect.Type, prefix string) {
		for t.Kind() == reflect.Slice || t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		if !isTable(t) {
			return
		}
		for f := range t.Fields() {
			if name, _, _ := strings.Cut(f.Tag.Get("toml"), ","); name != "" && name != "-" {
				types[prefix+name] = f.Type
				walk(f.Type, prefix+name+".")
			}
		}
	}
	walk(reflect.TypeFor[Config](), "")
	return types
}

// nearestKey compares only the last parts of keys, so that a right key in the wrong
// table is found too. It returns "" if no key is close.
func nearestKey(unknown string) string {
	byName := map[string][]string{}
	for _, key := range Keys() {
		byName[lastPart(key)] = append(byName[lastPart(key)], key)
	}
	keys := byName[spelling.Nearest(lastPart(unknown), slices.Sorted(maps.Keys(byName)))]
	if len(keys) == 0 {
		return ""
	}
	return cmp.Or(spelling.Nearest(unknown, keys), keys[0]) // Several tables may have that name.
}

func lastPart(key string) string { return key[strings.LastIndexByte(key, '.')+1:] }
