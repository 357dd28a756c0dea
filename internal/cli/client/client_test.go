package client

import (
	"io"
	"net/http"
	"strings"
	"testing"
)

// recorder is a transport that opens no connection.
type recorder struct{ sent bool }

func (r *recorder) RoundTrip(*http.Request) (*http.Response, error) {
	r.sent = true
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(""))}, nil
}

func TestACredentialLeavesTheMachineOnlyOverTLS(t *testing.T) {
	for c, sent := range map[Client]bool{
		{Endpoint: "http://auth.test", Password: "p"}:                       false,
		{Endpoint: "http://192.0.2.1:8080", Token: "t"}:                     false,
		{Endpoint: "http://localhost.auth.test", Password: "p"}:             false,
		{Endpoint: "http://auth.test"}:                                      true,
		{Endpoint: "http://auth.test", Password: "p", AllowPlainHTTP: true}: true,
		{Endpoint: "https://auth.test", Password: "p"}:                      true,
		{Endpoint: "http://localhost:8080", Password: "p"}:                  true,
		{Endpoint: "http://[::1]:8080", Password: "p"}:                      true,
	} {
		transport := new(recorder)
		c.HTTP = &http.Client{Transport: transport}
		if _, _, err := c.Send(t.Context(), http.MethodGet, "/", nil); transport.sent != sent || (err == nil) != sent {
			t.Errorf("%+v: sent %t, with the error %v", c, transport.sent, err)
		}
	}
}
