// Package origin works out where a request came from, believing forwarding
// headers only from configured proxies.
package origin

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Network is an address or a CIDR range, as settings spell it.
type Network struct{ prefix netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Network) UnmarshalText(text []byte) (err error) {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		addr = addr.Unmap()
		n.prefix = netip.PrefixFrom(addr, addr.BitLen())
		return nil
	}
	if n.prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf("%q is not an IP address or a CIDR range", text)
	}
	return nil
}

// Contains reports whether addr is in the network.
func (n Network) Contains(addr netip.Addr) bool { return n.prefix.Contains(addr) }

// Proxies are the networks whose X-Forwarded-For and X-Forwarded-Proto are believed.
type Proxies []Network

// Contains reports whether addr is a proxy's.
func (p Proxies) Contains(addr netip.Addr) bool {
	return slices.ContainsFunc(p, func(n Network) bool { return n.Contains(addr) })
}

// IsLoopback reports whether a host's name or address means this machine alone.
func IsLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || parseAddr(host).IsLoopback()
}

// Peer returns the address at the other end of r's connection.
func Peer(r *http.Request) netip.Addr {
	return parseAddr(r.RemoteAddr)
}

func parseAddr(text string) netip.Addr {
	if ap, err := netip.ParseAddrPort(text); err == nil {
		return ap.Addr().Unmap().WithZone("")
	}
	addr, _ := netip.ParseAddr(text)
	return addr.Unmap().WithZone("")
}

// HasEveryone reports whether the proxies include every address of a family.
func (p Proxies) HasEveryone() bool {
	return slices.ContainsFunc(p, func(n Network) bool { return n.prefix.Bits() == 0 })
}

// Of returns the client's address, and whether it used TLS. The client is the
// last hop that is not a proxy, since anything before that may be forged. If
// that hop cannot be read, the address is the zero value.
func (p Proxies) Of(r *http.Request) (client netip.Addr, secure bool) {
	client, secure = Peer(r), r.TLS != nil
	trusted := p.Contains(client)
	// Any peer is believed when it says that its client did not use TLS.
	if protos := r.Header["X-Forwarded-Proto"]; len(protos) > 0 && (trusted || secure) {
		proto := Last(protos)
		secure = strings.EqualFold(proto, "https") || strings.EqualFold(proto, "wss")
	}
	if !trusted {
		return client, secure
	}
	for _, line := range slices.Backward(r.Header["X-Forwarded-For"]) {
		for _, hop := range slices.Backward(strings.Split(line, ",")) {
			if client = parseAddr(strings.TrimSpace(hop)); !p.Contains(client) {
				return client, secure
			}
		}
	}
	return client, secure
}

// Last returns the last entry of a forwarding header, which is the nearest proxy's own.
func Last(lines []string) string {
	last := lines[len(lines)-1]
	return strings.TrimSpace(last[strings.LastIndexByte(last, ',')+1:])
}

// Doubt says why Of does not give the client's address for r, which a proxy sent.
// It is empty if Of does.
func (p Proxies) Doubt(r *http.Request) string {
	switch {
	case len(p) == 0 || !p.Contains(Peer(r)):
		return "the request came through a proxy that is not in trusted_proxies"
	case r.Header["X-Forwarded-For"] == nil:
		return "a proxy in trusted_proxies sent no X-Forwarded-For"
	}
	return ""
}
