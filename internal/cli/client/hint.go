package client

import (
	"bytes"
	"net/http"
	"net/url"
	"strings"
)

// endpointHint ends the message about a reply that is not Lockstep's, if a mistake in
// the endpoint explains it.
func (c Client) endpointHint(status int, reply []byte) string {
	u, err := url.Parse(c.Endpoint)
	switch {
	case err != nil:
		return ""
	case status == http.StatusBadRequest && u.Scheme == "http" && bytes.Contains(reply, []byte("HTTPS")):
		return "; it serves TLS, so begin the endpoint with https://"
	case status < http.StatusInternalServerError && strings.Trim(u.Path, "/") != "":
		return "; try the endpoint without " + u.Path
	}
	return ""
}
