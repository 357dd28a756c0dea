package console

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

// pageSize is how many rows a table shows at once.
const pageSize = 50

// inForce is the outcome of a change that has been confirmed.
func inForce(format string, args ...any) ui.Outcome {
	return ui.Outcome{Notice: fmt.Sprintf(format, args...) + " It is in force on every replica."}
}

func then(o ui.Outcome, next string) ui.Outcome {
	o.Next = next
	return o
}

// shownOnce is the outcome of a form that made a secret.
func shownOnce(title string, facts, secrets []ui.Fact, next string) ui.Outcome {
	return ui.Outcome{Page: &ui.Page{Title: title, Sections: []ui.Section{{
		Title: "Copy it now", Note: "The secret is shown only this once. Lockstep cannot show it again.",
		Facts: facts, Secrets: secrets, Links: []ui.Link{{Text: "Done", URL: next, Current: true}},
	}}}}
}

func fact(label string, value ui.Cell) ui.Fact { return ui.Fact{Label: label, Cell: value} }

func forms(f ...*ui.Form) []*ui.Form { return f }

func link(text, target string) ui.Link { return ui.Link{Text: text, URL: target} }

// under returns the address of what is named below base. IAM allows the names
// "." and "..", which a browser would resolve, so those get a character that no name has.
func under(base string, names ...string) string {
	for _, name := range names {
		if name == "." || name == ".." {
			name = "~" + name
		}
		base += "/" + url.PathEscape(name)
	}
	return base
}

// named reverses under for one of the route's wildcards.
func (v *visit) named(wildcard string) string {
	return strings.TrimPrefix(v.r.PathValue(wildcard), "~")
}

// with returns the page's address with one parameter changed, or removed if value is empty.
func (v *visit) with(name, value string) string {
	u, query := *v.r.URL, v.r.URL.Query()
	if query.Del(name); value != "" {
		query.Set(name, value)
	}
	u.RawQuery = query.Encode()
	return u.RequestURI()
}

// pager returns the links of a table that is paged by the parameter name. next
// is its value for the following page, or empty on the last.
func (v *visit) pager(name, next string) (links []ui.Link) {
	if v.query(name) != "" {
		links = append(links, link("First page", v.with(name, "")))
	}
	if next != "" {
		links = append(links, link("Next page", v.with(name, next)))
	}
	return links
}

// paged returns the chosen page of a list that an operation returns whole, and
// gives t the links to the others.
func paged[T any](v *visit, t *ui.Table, all []T) []T {
	from, _ := strconv.Atoi(v.query("from"))
	from = max(0, min(from, len(all)-1))
	to, next := len(all), ""
	if from+pageSize < to {
		to = from + pageSize
		next = strconv.Itoa(to)
	}
	t.Pager = v.pager("from", next)
	return all[from:to]
}

// pairs reads a field of "key=value" lines. A key that is repeated has several values.
func pairs(label, text string) (map[string][]string, error) {
	values := map[string][]string{}
	for line := range strings.Lines(text) {
		key, value, found := strings.Cut(strings.TrimSpace(line), "=")
		if key = strings.TrimSpace(key); !found && key == "" {
			continue
		}
		if !found || key == "" {
			return nil, apierr.Invalid("%s: each line must be key=value, and %q is not.", label, strings.TrimSpace(line))
		}
		values[key] = append(values[key], strings.TrimSpace(value))
	}
	return values, nil
}

// spell writes pairs in the order of their keys.
func spell(values map[string]string, separator string) string {
	var parts []string
	for _, key := range slices.Sorted(maps.Keys(values)) {
		parts = append(parts, key+"="+values[key])
	}
	return strings.Join(parts, separator)
}

// indented lays out JSON that was written on one line, and keeps any other layout.
func indented(document string) string {
	var out bytes.Buffer
	if strings.Contains(strings.TrimSpace(document), "\n") || json.Indent(&out, []byte(document), "", "  ") != nil {
		return document
	}
	return out.String()
}

func capital(word string) string { return strings.ToUpper(word[:1]) + word[1:] }

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return ui.Count(n).Text + " " + noun + "s"
}
