// Package services holds that what a gateway checks is what the service behind it reads.
// Random requests go to one small application, written for Go's mux, Express, Rack and
// Tomcat, through the reverse proxy and through the manual's nginx and Caddy.
//
// Each application appends a line to the file $RUNS when a guarded handler runs. The line
// has the headers Case and Lockstep-Principal, the forwarding headers that a client might
// forge, and the handler's name, with tabs between them.
package services
