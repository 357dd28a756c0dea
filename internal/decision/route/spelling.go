package route

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
)

// routeMethods are the methods that a route may name. Any other is probably a slip.
var routeMethods = strings.Fields("GET HEAD POST PUT PATCH DELETE OPTIONS QUERY PURGE " +
	"PROPFIND PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK REPORT SEARCH ACL LINK UNLINK")

var (
	// likeHost tells a host, even a misspelt one, from the first segment of a path.
	likeHost = regexp.MustCompile(`^(localhost|\[.*\]|\d+(\.\d+){3}|.*:\d+|[^.].*\.([a-z][a-z\d-]*|[A-Z]+)?)$`)

	// Other routers' wildcards, which a ServeMux takes literally or refuses.
	foreignRest = regexp.MustCompile(`^(?:\*+(\w*)|\.\.\.|\.[*+]|\(\.[*+]\)|:(\w+)[*+]|<path:(\w+)>|\[+\.\.\.(\w+)\]+|\{\*+(\w+)\}|\{(\w+)(?:\+|:path|:\.[*+])\})$`)
	foreignName = regexp.MustCompile(`^(?::(\w+)|<(?:\w+:)?(\w+)>|\[(\w+)\]|\{(\w+):.*\}|\*)$`)
	// A constraint in braces, as in {id:[^/]{1,9}}, may hold slashes and braces of its own.
	pathSegment = regexp.MustCompile(`/(?:\{\w+:(?:[^{}]|\{[^{}]*\})*\})?[^/]*`)
)

// A draft is the parts of a match as its author probably meant them.
type draft struct {
	method, host, path string
	// slips say where the match itself differs. Taken literally it would match nothing,
	// and leave its requests to a laxer route.
	slips []string
}

func (d draft) String() string { return strings.TrimPrefix(d.method+" "+d.host+d.path, " ") }

func readDraft(match string) draft {
	slash := strings.IndexByte(match, '/')
	if slash < 0 {
		slash = len(match)
	}
	d := draft{host: match[:slash], path: match[slash:]}
	if space := strings.LastIndexAny(d.host, " \t"); space >= 0 {
		d.method, d.host = strings.TrimSpace(d.host[:space]), d.host[space+1:]
	} else if slices.Contains(routeMethods, d.host) {
		d.method, d.host = d.host, ""
		d.slips = append(d.slips, "a space must follow the method")
	}
	d.mendMethod()
	if d.host != "" && !likeHost.MatchString(d.host) {
		d.slips = append(d.slips, "a path must begin with a slash, and a host's name must have a dot, if only at its end")
		d.host, d.path = "", "/"+d.host+d.path
	}
	d.mendWildcards()
	return d
}

func (d *draft) mendMethod() {
	if d.method == "" || slices.Contains(routeMethods, d.method) {
		return
	}
	d.slips = append(d.slips, d.method+" is not a method")
	if slices.Contains([]string{"ANY", "ALL", "*"}, strings.ToUpper(d.method)) {
		d.method = ""
	} else {
		d.method = cmp.Or(spelling.Corrected(d.method, routeMethods), d.method)
	}
}

func (d *draft) mendWildcards() {
	segments := pathSegment.FindAllString(d.path, -1)
	unused := func(name string) string {
		free := name
		for n := 2; slices.Contains(segments, "/{"+free+"}") || slices.Contains(segments, "/{"+free+"...}"); n++ {
			free = name + strconv.Itoa(n)
		}
		return free
	}
	for i, segment := range segments {
		if rest := foreignRest.FindStringSubmatch(segment[1:]); rest != nil && i == len(segments)-1 {
			segments[i] = "/"
			if name := cmp.Or(rest[1:]...); name != "" {
				segments[i] = "/{" + unused(name) + "...}"
			}
		} else if names := foreignName.FindStringSubmatch(segment[1:]); names != nil {
			segments[i] = "/{" + unused(cmp.Or(cmp.Or(names[1:]...), "part")) + "}"
		}
	}
	if meant := strings.Join(segments, ""); meant != d.path {
		d.path, d.slips = meant, append(d.slips, "it has another router's wildcard")
	}
}
