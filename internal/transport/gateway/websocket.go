package gateway

import (
	"net/http"
	"slices"
	"strings"
)

const (
	headerProtocol = "Sec-Websocket-Protocol"
	// bearerProtocol precedes a token among a WebSocket's subprotocols, which are the
	// only header that a browser lets a page set.
	bearerProtocol = "lockstep.bearer"
)

func isWebSocket(h http.Header) bool {
	upgrade := h["Upgrade"]
	return len(upgrade) > 0 && strings.EqualFold(upgrade[0], "websocket")
}

// takeSocketToken moves a token from the subprotocols to the Authorization header.
func (x *exchange) takeSocketToken() {
	if !isWebSocket(x.r.Header) {
		return
	}
	offered := strings.Fields(strings.ReplaceAll(strings.Join(x.r.Header[headerProtocol], ","), ",", " "))
	i := slices.Index(offered, bearerProtocol)
	if i < 0 || i+1 == len(offered) {
		return
	}
	x.r, x.socketToken = x.r.Clone(x.r.Context()), true
	x.r.Header.Add("Authorization", "Bearer "+offered[i+1])
	x.r.Header.Del(headerProtocol)
	if len(offered) > 2 {
		x.r.Header.Set(headerProtocol, strings.Join(slices.Delete(offered, i, i+2), ", "))
	}
}

// chooseSocketProtocol answers for a service that chose no subprotocol. A browser
// that offered some fails unless one is chosen.
func (x *exchange) chooseSocketProtocol(reply http.Header) {
	if x.socketToken && reply.Get(headerProtocol) == "" {
		reply.Set(headerProtocol, bearerProtocol)
	}
}
