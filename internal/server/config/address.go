package config

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
)

// SpellAddresses mends an address that a template made of a host and a port, as
// in "http://$(POD_IP):8080": it puts brackets round IPv6, and takes them off IPv4.
func (c *Config) SpellAddresses() {
	c.Listen = spellHostPort(c.Listen)
	scheme, hostPort, isURL := strings.Cut(strings.TrimSuffix(c.AdvertiseURL, "/"), "://")
	spelled := spellHostPort(hostPort)
	if !isURL || spelled == hostPort {
		return
	}
	// fd00::1:8080 is an address by itself too, so its end must be the port that is listened on.
	_, port, _ := net.SplitHostPort(c.Listen)
	if _, err := netip.ParseAddr(hostPort); err != nil || strings.HasSuffix(hostPort, ":"+port) {
		c.AdvertiseURL = scheme + "://" + spelled
	}
}

func spellHostPort(text string) string {
	i := strings.LastIndexByte(text, ':')
	if i < 0 {
		return text
	}
	host, port := strings.Trim(text[:i], "[]"), text[i+1:]
	_, errHost := netip.ParseAddr(host)
	if _, errPort := strconv.ParseUint(port, 10, 16); errHost != nil || errPort != nil {
		return text
	}
	return net.JoinHostPort(host, port)
}

// CheckListeners refuses to listen beyond this machine until trusted_proxies is stated.
// Behind a balancer that is not listed, all clients have one address, and so share one
// allowance of wrong passwords.
func (c Config) CheckListeners() error {
	addresses := []string{c.Listen}
	for _, g := range c.Gateways {
		addresses = append(addresses, g.Listen)
	}
	for _, address := range addresses {
		if host, _, err := net.SplitHostPort(address); err == nil && !origin.IsLoopback(host) && c.TrustedProxies == nil {
			return fmt.Errorf(`%s can be reached from other machines, so say which proxies stand in front of it: add trusted_proxies = ["ADDRESS_OR_RANGE"], `+
				`or trusted_proxies = [] if clients connect directly (as a variable, LOCKSTEP_TRUSTED_PROXIES='[]')`, address)
		}
	}
	return nil
}

// AddressWarnings returns warnings about the address at which others will call a replica.
// Otherwise they would show only in an outage, when its witnesses cannot be reached.
func (c Config) AddressWarnings(advertised string) (warnings []string) {
	u, err := url.Parse(witnesslist.Canonical(advertised))
	if err != nil {
		return nil
	}
	if ip, err := netip.ParseAddr(u.Hostname()); err == nil && ip.IsUnspecified() || strings.Contains(u.Host, "$") {
		warnings = append(warnings, fmt.Sprintf("advertise_url is %s, at which no other host can reach this replica; give its own name or address", advertised))
	}
	if c.TLS.CertFile != "" && u.Scheme == "http" {
		warnings = append(warnings, "advertise_url begins with http://, but this replica serves only TLS")
	}
	listed, _ := witnesslist.Parse(c.Auth.Cache.Fanout.Witnesses)
	if slices.Contains(listed, u.String()) {
		return warnings
	}
	for _, witness := range listed {
		// On one machine, as under `lockstep dev`, another port is another replica.
		w, _ := url.Parse(witness)
		if w.Host == u.Host || w.Hostname() == u.Hostname() && (w.Port() == "" || u.Port() == "") {
			warnings = append(warnings, fmt.Sprintf("this replica is not the witness %s, because its advertise_url is %s; the two must be the same", witness, advertised))
		}
	}
	return warnings
}
