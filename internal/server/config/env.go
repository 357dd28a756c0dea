package config

import (
	"encoding"
	"errors"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/base/textfile"
)

const (
	envPrefix        = "LOCKSTEP"
	passwordVariable = envPrefix + "_ADMIN_PASSWORD"
)

// Env returns a variable's value, or the contents of the file that NAME_FILE
// names. It is "" when neither is set. White space round the value is dropped.
func Env(name string, lookupEnv func(string) (string, bool)) (string, error) {
	value, _ := lookupEnv(name)
	path, _ := lookupEnv(name + "_FILE")
	if path == "" {
		return trim(name, value), nil
	}
	if value != "" {
		return "", fmt.Errorf("%s and %[1]s_FILE are both set; keep one", name)
	}
	text, err := textfile.Read(path)
	if failed, ok := errors.AsType[*os.PathError](err); ok && looksSecret(name, path) {
		return "", fmt.Errorf("%s_FILE: %w; it takes a file's path, and the value itself belongs in %[1]s", name, failed.Err)
	}
	if err != nil {
		return "", fmt.Errorf("%s_FILE: %w", name, err)
	}
	return trim(name, string(text)), nil
}

// looksSecret reports whether path may be the secret itself, which no error must quote.
func looksSecret(name, path string) bool {
	if _, err := os.Stat(path); err == nil {
		return false
	}
	_, notKey := seal.ParseKey(strings.Split(path, ",")[0])
	bare := !strings.ContainsAny(path, `/\`) && (name == passwordVariable || strings.HasSuffix(name, "_TOKEN"))
	return bare || notKey == nil || strings.Contains(path, "://") || strings.Contains(path, "password=")
}

// generatedPassword is the form of those that Lockstep makes.
var generatedPassword = regexp.MustCompile(`^[a-z2-7]{26}$`)

// trim leaves spaces on a password that someone chose, since they may belong to it.
func trim(name, value string) string {
	trimmed := strings.TrimSpace(value)
	if name != passwordVariable || trimmed == "" || generatedPassword.MatchString(trimmed) {
		return trimmed
	}
	return strings.Trim(value, "\r\n")
}

// EmptyFile returns an error if NAME_FILE is set for one of names, for a caller to
// which Env has given nothing for any of them.
func EmptyFile(lookupEnv func(string) (string, bool), names ...string) error {
	for _, name := range names {
		if path, set := lookupEnv(name + "_FILE"); path != "" {
			return fmt.Errorf("%s_FILE names %s, which is empty", name, path)
		} else if set {
			return fmt.Errorf("%s_FILE is set, but empty: it should name a file", name)
		}
	}
	return nil
}

// applyEnv sets each key outside a list of tables from the variable that spells
// its path: auth.cache.ttl_seconds is LOCKSTEP_AUTH_CACHE_TTL_SECONDS.
func applyEnv(table reflect.Value, prefix string, lookupEnv func(string) (string, bool)) error {
	var errs []error
	for field, v := range table.Fields() {
		if !field.IsExported() {
			continue
		}
		name := prefix + "_" + strings.ToUpper(field.Tag.Get("toml"))
		if isTable(v.Type()) {
			errs = append(errs, applyEnv(v, name, lookupEnv))
			continue
		}
		text, err := Env(name, lookupEnv)
		if err == nil && text != "" {
			if err = setFromText(v, text); err != nil {
				err = fmt.Errorf("%s %w", name, err)
			}
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func setFromText(v reflect.Value, text string) error {
	if u, ok := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr()); ok {
		return u.UnmarshalText([]byte(text))
	}
	switch v.Kind() {
	case reflect.String:
		v.SetString(text)
	case reflect.Bool:
		b, err := strconv.ParseBool(text)
		if err != nil {
			return errors.New("must be true or false")
		}
		v.SetBool(b)
	case reflect.Int:
		n, err := strconv.Atoi(text)
		if err != nil {
			return errors.New("must be a whole number")
		}
		v.SetInt(int64(n))
	case reflect.Float64:
		f, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return errors.New("must be a number")
		}
		v.SetFloat(f)
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return setFromText(v.Elem(), text)
	case reflect.Slice:
		items := strings.Fields(strings.ReplaceAll(text, ",", " "))
		if text == "[]" { // An empty variable counts as unset.
			items = nil
		}
		v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
		for i, item := range items {
			if err := setFromText(v.Index(i), item); err != nil {
				return err
			}
		}
	default:
		return errors.New("can be set only in the configuration file")
	}
	return nil
}
