// Package tags has the one rule about the spelling of invalidation tags.
// lockstep.classes_of in SQL follows the same.
package tags

import "strings"

// Class returns a tag's text up to and including its first colon, or "" if it has none.
// Invalidating a class invalidates every tag of that class.
func Class(tag string) string { return tag[:strings.IndexByte(tag, ':')+1] }

// IsClass reports whether a tag is itself a class, such as "user:".
func IsClass(tag string) bool { return tag != "" && Class(tag) == tag }
