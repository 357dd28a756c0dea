package auth

// Rehearsal returns r as a request that nobody has made. It is decided as any other, but is
// not counted, and is no use of its credential.
func Rehearsal(r Request) Request { return new(grounds).attach(r) }

// Presume returns the caller that Authenticate would, had p presented a good credential in r.
func Presume(p *Principal, r Request) (*Caller, error) {
	c := &Caller{Principal: p, request: r}
	if p.Limit != nil {
		return c, c.checkLimit()
	}
	return c, nil
}
