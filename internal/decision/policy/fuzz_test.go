package policy

import (
	"math/big"
	"net/netip"
	"regexp"
	"testing"
	"time"
	"unicode/utf8"
)

// FuzzOperands holds what a condition compares against another reading of each:
// patterns as regular expressions, numbers as fractions, and dates and ranges as
// the standard library writes them.
func FuzzOperands(f *testing.F) {
	for _, seed := range [][2]string{
		{"a*b?${v}${*}*", "a\nbé*?*x"}, {"${absent, 'x*'}?", "x*y"}, {"-007.50e1", "-75"}, {".001", "1E-3"},
		{"2026-01-02T03:04:05.6+01:00", "1767319445.6"}, {"::ffff:10.0.0.0/104", "10.1.2.3"},
	} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, listed, given string) {
		if len(listed)+len(given) > 300 || !utf8.ValidString(listed) || !utf8.ValidString(given) {
			return
		}
		fuzzPattern(t, listed, given)
		fuzzDecimals(t, listed, given)
		if date, ok := parseDate(listed); ok && date.UTC().Year() >= 0 && date.UTC().Year() <= 9999 {
			if again, ok := parseDate(date.UTC().Format(time.RFC3339Nano)); !ok || !again.Equal(date) {
				t.Errorf("%q is %v, and then %v", listed, date, again)
			}
		}
		if r, ok := parseRange(listed); ok {
			plain, err := netip.ParseAddr(listed)
			if again, _ := parseRange(r.String()); again != r || err == nil && !r.Contains(plain.Unmap()) {
				t.Errorf("%q is %v, and then %v", listed, r, again)
			}
		}
	})
}

var patternToken = regexp.MustCompile(`(?s)\$\{[*?$v]\}|\$\{|.`)

func fuzzPattern(t *testing.T, source, text string) {
	const value = "*?" // of ${v}, which must stay text
	p, _, err := syntax{wildcards: true, variables: true}.compile(source)
	matched := err == nil && p.match(text, 0, Values{"v": {value}}, new(budget(1<<40)))
	expression := ""
	for _, token := range patternToken.FindAllString(source, -1) {
		switch token {
		case "${":
			return // some other variable
		case "*":
			expression += ".*"
		case "?":
			expression += "."
		case "${v}":
			expression += regexp.QuoteMeta(value)
		case "${*}", "${?}", "${$}":
			expression += regexp.QuoteMeta(token[2:3])
		default:
			expression += regexp.QuoteMeta(token)
		}
	}
	if want := regexp.MustCompile(`(?s)^` + expression + `$`).MatchString(text); err != nil || matched != want {
		t.Errorf("%q matches %q: %t, %v", source, text, matched, err)
	}
}

func fuzzDecimals(t *testing.T, a, b string) {
	x, okX := parseDecimal(a)
	y, okY := parseDecimal(b)
	if !okX || !okY {
		return
	}
	exactX, okX := new(big.Rat).SetString(a)
	exactY, okY := new(big.Rat).SetString(b)
	if !okX || !okY {
		t.Fatalf("%q and %q were both taken for numbers", a, b)
	}
	if got, want := x.compare(y), exactX.Cmp(exactY); got != want {
		t.Errorf("%q against %q: got %d, want %d", a, b, got, want)
	}
}
