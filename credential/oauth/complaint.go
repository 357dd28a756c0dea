package oauth

import (
	"encoding/json"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// How much of an error reply is read: levels of nesting, statements, and bytes of each.
const maxDepth, maxStatements, maxStatement = 4, 32, 1024

// complaint is what a provider wrote in an error reply, whatever its form. It is
// classified and then dropped, since it may echo a secret.
type complaint struct {
	codes      []string // as written, the most telling first
	statements []string // the codes and each sentence of the prose, as lower-case words
}

// The members that hold a code, prose, or more of either.
var (
	codeMembers  = []string{"error", "error_code", "errorCode", "errorType", "code", "status"}
	proseMembers = []string{"error_description", "error_message", "errorMessage", "description", "message", "msg", "detail", "reason", "hint"}
	innerMembers = []string{"error", "errors", "detail", "data"}
)

func (c *complaint) read(data json.RawMessage, depth int) {
	if depth == maxDepth || len(c.statements) >= maxStatements {
		return
	}
	var list []json.RawMessage
	if json.Unmarshal(data, &list) == nil {
		for _, item := range list[:min(len(list), maxStatements)] {
			c.say(stringIn(item))
			c.read(item, depth+1)
		}
		return
	}
	var object map[string]json.RawMessage
	if json.Unmarshal(data, &object) != nil {
		return
	}
	for _, name := range codeMembers {
		if code := stringIn(object[name]); code != "" {
			c.codes = append(c.codes, code)
			c.say(code)
		}
	}
	for _, name := range proseMembers {
		c.say(stringIn(object[name]))
	}
	if field := stringIn(object["field"]); field != "" { // {"field": "refresh_token", "code": "invalid"}
		c.say(field + " " + stringIn(object["code"]))
	}
	for _, name := range innerMembers {
		c.read(object[name], depth+1)
	}
}

func stringIn(data json.RawMessage) (s string) {
	_ = json.Unmarshal(data, &s) // anything else says nothing
	return s
}

var (
	hump        = regexp.MustCompile(`([a-z])([A-Z])`)
	notLetters  = regexp.MustCompile(`[^a-z]+`)
	sentenceEnd = regexp.MustCompile(`[.!:;]\s`)
)

func (c *complaint) say(text string) {
	for _, sentence := range sentenceEnd.Split(text[:min(len(text), maxStatement)], -1) {
		words := strings.TrimSpace(notLetters.ReplaceAllString(strings.ToLower(hump.ReplaceAllString(sentence, "$1 $2")), " "))
		if words != "" && len(c.statements) < maxStatements {
			c.statements = append(c.statements, words)
		}
	}
}

const ended = `(invalid|invalidated|bad|unknown|expired|revoked|inactive|reused|not (?:found|valid|active)|` +
	`no longer (?:valid|active)|does not exist|already (?:been )?(?:used|claimed|redeemed))`

var (
	// curable blames the client's credentials or the moment, whatever else is said.
	curable = regexp.MustCompile(`\b(?:(?:invalid|unknown|bad|incorrect|disabled|deleted) client|` +
		`client (?:secret|credentials?|authentication|assertion)|` +
		`too many requests|rate limit\w*|temporar\w+|try again later|already being processed)\b`)
	// doubtful is a statement that may be about the client or the request.
	doubtful = regexp.MustCompile(`\b(?:client|secret|credentials?|grant type|scope|parameter|missing|required)\b`)
	// deadToken says that the refresh token or its session is over. Its group is how.
	deadToken = regexp.MustCompile(`\b` + ended + ` refresh token\b|\brefresh token (?:\w+ ){0,3}?` + ended + `\b|` +
		`^` + ended + ` (?:token|grant)$|(?:^|\bthe )(?:token|grant|session) (?:is |was |has |has been )?` + ended + `\b|` +
		`\b(active) refresh token\b`)
	// deadCode is a code that needs a person, without naming the token.
	deadCode = regexp.MustCompile(`^(?i:(?:interaction|consent|login)_required|invalid_code|account_inactive)$`)
)

// endOfGrant returns why the refresh token is dead, or "" if it may yet work.
// Deleting a grant cannot be undone and keeping one costs a retry, so doubt keeps
// it. The reason is a code of the reply's or words of our own.
func (c *complaint) endOfGrant(status int) string {
	passing := status >= 500 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
	if passing || slices.ContainsFunc(c.statements, curable.MatchString) {
		return ""
	}
	for _, code := range c.codes {
		// RFC 6749's code, then GitHub's and Slack's.
		if lower := strings.ToLower(code); lower == "invalid_grant" || lower == "bad_refresh_token" || lower == "invalid_refresh_token" ||
			deadCode.MatchString(code) {
			return lower
		}
	}
	for _, s := range c.statements {
		m := deadToken.FindStringSubmatch(s)
		// "Issued to another client" is from RFC 6749's own description of a dead grant.
		if m == nil || doubtful.MatchString(strings.ReplaceAll(s, "another client", "")) {
			continue
		}
		switch how := strings.Join(m[1:], ""); {
		case how == "expired", how == "revoked":
			return "refresh_token_" + how
		case how == "reused", strings.HasPrefix(how, "already"):
			return "refresh_token_reused"
		}
		return "refresh_token_invalid"
	}
	return ""
}
