package witness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

var errNoWitness = errors.New("whatever answers there does not hold this witness's URL")

// ask sends one request to a witness. The reply's notices are in force when it returns.
func (c *Client) ask(ctx context.Context, witness int, key []byte, r request) (out reply, err error) {
	r.Client, r.Serial, r.Held = c.cfg.Instance, c.serial.Add(1), c.cfg.Board.ids()
	s := signer{c.cfg.URLs[witness], key}
	asked := seal(s, nil, r)
	var answer []byte
	if c.cfg.Local.holds(s.url) {
		if answer = c.cfg.Local.answer(asked); answer == nil {
			return out, errNoWitness
		}
	} else if answer, err = c.post(ctx, s.url, asked); err != nil {
		return out, err
	}
	out, ok := open[reply](s, asked, answer)
	if !ok {
		return reply{}, errors.New("the reply is not signed by that witness")
	}
	news, err := c.cfg.Board.PostAll(out.Notices)
	if news {
		c.askNow() // which tells the witnesses that this replica has them
	}
	return out, err
}

func (c *Client) post(ctx context.Context, witness string, asked []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Lease/2)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, witness+Path, bytes.NewReader(asked))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/octet-stream")
	req.Header.Set("Accept-Encoding", "identity")
	req.Header.Set("User-Agent", "lockstep-fanout ("+url.QueryEscape(c.cfg.ID)+")")
	resp, err := c.cfg.Transport.RoundTrip(req) // which follows no redirect
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
		return io.ReadAll(io.LimitReader(resp.Body, maxReplyBytes))
	case http.StatusForbidden:
		return nil, errNoWitness
	}
	return nil, fmt.Errorf("%s answers with status %d", Path, resp.StatusCode)
}
