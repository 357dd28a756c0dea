// Package spelling finds the name that someone meant to type.
package spelling

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// A likeness is a way in which what was typed resembles a name. The closest comes first.
type likeness int

const (
	typo        likeness = iota // at most two letters differ, and at most half of the name
	abbreviated                 // the name has all the words that were typed
	similar                     // a few letters differ
	extended                    // all the name's words were typed, and more
	unlike
)

// Nearest returns the name that typed is most like, or "" if none is close. Case does
// not count, and of names that are equally close the first wins.
func Nearest(typed string, names []string) string { return nearest(typed, names, extended) }

// Corrected is like [Nearest], but allows only for a letter or two. It suits a set of
// names that is open, in which an unfamiliar one may well be right.
func Corrected(typed string, names []string) string { return nearest(typed, names, typo) }

// Hint returns the clause that offers a name at the end of a message, or "" for no
// name. The format says how the name is written, as in "%q" or "--%s".
func Hint(format, name string) string {
	if name == "" {
		return ""
	}
	return "; did you mean " + fmt.Sprintf(format, name) + "?"
}

func nearest(typed string, names []string, loosest likeness) (best string) {
	typed = strings.ToLower(typed)
	bestLikeness, bestDistance := unlike, 0
	for _, name := range names {
		l, distance := compare(typed, strings.ToLower(name))
		if l <= loosest && (l < bestLikeness || l == bestLikeness && distance < bestDistance) {
			best, bestLikeness, bestDistance = name, l, distance
		}
	}
	return best
}

func compare(typed, name string) (_ likeness, distance int) {
	switch distance = levenshtein.ComputeDistance(typed, name); {
	case distance <= min(2, len(name)/2):
		return typo, distance
	case hasWords(name, typed):
		return abbreviated, distance
	case distance < len(typed) && distance <= max(2, len(typed)/3, len(name)/3):
		return similar, distance
	case hasWords(typed, name):
		return extended, distance
	}
	return unlike, distance
}

// hasWords reports whether each word of part begins a word of whole.
func hasWords(whole, part string) bool {
	have, want := words(whole), words(part)
	return len(want) > 0 && !slices.ContainsFunc(want, func(w string) bool {
		return !slices.ContainsFunc(have, func(h string) bool { return strings.HasPrefix(h, w) })
	})
}

func words(name string) []string {
	return strings.FieldsFunc(name, func(r rune) bool { return r == '_' || r == '-' })
}
