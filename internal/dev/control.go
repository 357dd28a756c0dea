package dev

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// An Action is what a running dev can be asked to do with its Postgres.
type Action string

// The actions. Each may be repeated.
const (
	StopPostgres  Action = "stop"
	StartPostgres Action = "start"
)

// control is where a running dev takes orders: on loopback, since Windows has no
// signals, and only from those who can read dev.json.
type control struct {
	URL   string `json:"url"`
	Token string `json:"token"`
}

// An order is an action that somebody waits for. done is buffered for the outcome.
type order struct {
	action Action
	done   chan<- error
}

func serveControl(orders chan<- order) (control, io.Closer, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return control{}, nil, err
	}
	c := control{URL: "http://" + l.Addr().String(), Token: rand.Text()}
	mux := http.NewServeMux()
	for _, action := range []Action{StopPostgres, StartPostgres} {
		mux.HandleFunc("POST /postgres/"+string(action), func(w http.ResponseWriter, r *http.Request) {
			if subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+c.Token)) != 1 {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			done := make(chan error, 1)
			select {
			case <-r.Context().Done():
			case orders <- order{action, done}:
				if err := <-done; err != nil {
					http.Error(w, err.Error(), http.StatusConflict)
					return
				}
				w.WriteHeader(http.StatusNoContent)
			}
		})
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	go server.Serve(l) //nolint:errcheck // returns when the server is closed
	return c, server, nil
}

// Ask has the dev that runs in dir carry out an action, and waits until it has.
func Ask(ctx context.Context, dir string, action Action) error {
	absent := fmt.Errorf("no `lockstep dev` is running and ready in %s; start one, or give its --dir", dir)
	path := filepath.Join(dir, infoFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return absent
	}
	if err != nil {
		return err
	}
	var i info
	if json.Unmarshal(text, &i) != nil || i.Control.URL == "" {
		return fmt.Errorf("%s is damaged; start `lockstep dev` again", path)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, i.Control.URL+"/postgres/"+string(action), nil)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	request.Header.Set("Authorization", "Bearer "+i.Control.Token)
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 2 * startTimeout}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
		return absent // It was killed, and left the file behind.
	}
	if err != nil {
		return fmt.Errorf("`lockstep dev` did not answer: %w", err)
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusNoContent:
		return nil
	case http.StatusConflict:
		cause, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16))
		return errors.New(strings.TrimSpace(string(cause)))
	}
	return absent // Something else has its port.
}
