package jwt

import (
	"bytes"
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"time"
)

// lastSecond is the end of the year 9999, the latest time a claim may hold.
const lastSecond = 253402300799

// An Object is a header or a set of claims. Unlike a struct decoded by
// encoding/json, it tells "exp" from "EXP". A null member counts as absent.
type Object map[string]json.RawMessage

func absent(value json.RawMessage) bool { return value == nil || string(value) == "null" }

// Has reports whether a member is present.
func (o Object) Has(name string) bool { return !absent(o[name]) }

// Text returns a string member, or "" when it is absent.
func (o Object) Text(name string) (string, error) {
	value := o[name]
	if absent(value) {
		return "", nil
	}
	text, ok := unquote(value)
	if !ok {
		return "", malformed("%s is not a string", name)
	}
	return text, nil
}

func unquote(value json.RawMessage) (string, bool) {
	if value[0] != '"' {
		return "", false
	}
	if bytes.IndexByte(value, '\\') < 0 {
		return string(value[1 : len(value)-1]), true
	}
	var text string
	err := json.Unmarshal(value, &text)
	return text, err == nil
}

// Time returns a member that counts seconds since 1970, or the zero time when
// it is absent.
func (o Object) Time(name string) (time.Time, error) {
	value := o[name]
	if absent(value) {
		return time.Time{}, nil
	}
	seconds, err := strconv.ParseFloat(string(value), 64)
	if err != nil || seconds < 0 || seconds > lastSecond {
		return time.Time{}, malformed("%s is not a time in seconds", name)
	}
	whole, fraction := math.Modf(seconds)
	return time.Unix(int64(whole), int64(fraction*1e9)), nil
}

// List returns the strings at a path, be they one string or a list of them. A
// boolean or a number reads as its JSON text. Anything else gives nil.
//
// Dots in the path lead into nested objects, but a member whose own name has
// dots, such as "https://example.com/roles", is found first.
func (o Object) List(path string) []string { return list(o.find(path)) }

// Words is List, except that a lone string is split at its spaces, as OAuth
// does with a scope. The members of a list stay whole.
func (o Object) Words(path string) []string {
	value := o.find(path)
	words := list(value)
	if len(words) == 1 && value[0] == '"' {
		return strings.FieldsFunc(words[0], func(r rune) bool { return r == ' ' })
	}
	return words
}

// Names returns what an object at a path, or each of a list of objects, names. That is
// its "value", as in SCIM, or else its keys that hold true or an object with
// something in it. They are in no order.
func (o Object) Names(path string) (names []string) {
	value, objects := o.find(path), make([]Object, 1)
	if json.Unmarshal(value, &objects[0]) != nil && json.Unmarshal(value, &objects) != nil {
		return nil
	}
	for _, object := range objects {
		if name, _ := object.Text("value"); name != "" {
			names = append(names, name)
			continue
		}
		for name, held := range object {
			if string(held) == "true" || held[0] == '{' && len(bytes.TrimSpace(held[1:len(held)-1])) > 0 {
				names = append(names, name)
			}
		}
	}
	return names
}

func list(value json.RawMessage) []string {
	if absent(value) || value[0] == '{' {
		return nil
	}
	if value[0] == '[' {
		var texts []string
		if json.Unmarshal(value, &texts) != nil {
			return nil
		}
		return texts
	}
	if text, ok := unquote(value); ok {
		return []string{text}
	}
	return []string{string(value)}
}

func (o Object) find(path string) json.RawMessage {
	if value, ok := o[path]; ok {
		return value
	}
	for i := len(path) - 1; i > 0; i-- {
		if path[i] != '.' {
			continue
		}
		var inner Object
		if value, ok := o[path[:i]]; ok && json.Unmarshal(value, &inner) == nil {
			return inner.find(path[i+1:])
		}
	}
	return nil
}
