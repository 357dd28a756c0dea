package witness

import (
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"
)

// Path is where a witness is asked, by POST, below its URL.
const Path = "/v1/vouch"

// A Server answers requests for a vouch. It refuses all of them unless its replica
// holds a listed URL. It is safe for concurrent use.
type Server struct {
	url   string // empty if the replica is not listed
	place int    // of the URL in the list

	mu sync.Mutex
	voucher
	key       []byte
	term      int64             // the latest in which the replica held the URL
	quietEnds time.Time         // of that term: see lockstep.take_url
	answered  map[int64]request // the latest of each client
}

// NewServer returns the server of the replica whose canonical URL is own.
func NewServer(urls []string, own string) *Server {
	s := &Server{place: slices.Index(urls, own), answered: map[int64]request{}}
	if s.place >= 0 {
		s.url = own
	}
	return s
}

// URL is empty if the replica is not listed.
func (s *Server) URL() string { return s.url }

// ServeHTTP makes no query, and every refusal is the same empty 403.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPost && r.ContentLength == requestSize {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second)) // where the server allows it
		asked := make([]byte, requestSize)
		if _, err := io.ReadFull(r.Body, asked); err == nil {
			if reply := s.answer(asked); reply != nil {
				w.Header().Set("Content-Type", "application/octet-stream")
				_, _ = w.Write(reply)
				return
			}
		}
	}
	if r.ContentLength != requestSize {
		w.Header().Set("Connection", "close") // or the server would read the body
	}
	w.WriteHeader(http.StatusForbidden)
}

// answer returns the signed vouch, or nil.
func (s *Server) answer(asked []byte) []byte {
	s.mu.Lock()
	signer := signer{s.url, s.key}
	s.mu.Unlock()
	r, ok := signer.openRequest(asked)
	if !ok {
		return nil
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if r.serial <= s.answered[r.client].serial {
		return nil
	}
	length := s.vouch(time.Now(), r.expiry, r.length)
	if length <= 0 {
		return nil
	}
	s.answered[r.client] = r
	return signer.sealReply(asked, length)
}

// A Report is what a witness's heartbeat tells the roster. Zero stands for none.
type Report struct {
	// Term is the latest in which the replica held its URL, and Quiet what is left of
	// that term's quiet. A new epoch may have lost both.
	Term  int64
	Quiet time.Duration
	// Floor may be published.
	Floor DBTime
}

// Report returns what the next heartbeat in an epoch tells the roster.
func (s *Server) Report(epoch string) Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Report{Term: s.term, Quiet: max(time.Until(s.quietEnds), 0), Floor: s.publish(time.Now(), epoch)}
}

// Hear takes the reply to a heartbeat, once that heartbeat is durable.
func (s *Server) Hear(r *Renewal) {
	if s.url == "" || r.Peers == nil {
		s.Close()
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.key = r.Peers[s.place].Key
	if r.Term == 0 { // Another process has taken the URL over.
		s.voucher = voucher{vouchesEnd: s.vouchesEnd}
		return
	}
	now := time.Now()
	if r.Term != s.term {
		s.voucher, s.term = newVoucher(now, r.LongestLease), r.Term
	}
	s.quietEnds = now.Add(r.Peers[s.place].Quiet)
	s.hear(r)
	maps.DeleteFunc(s.answered, func(_ int64, old request) bool { return old.expiry.Epoch != s.epoch || old.expiry.At <= s.floor })
}

// Close stops the vouching, until the next Hear.
func (s *Server) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.voucher, s.key = voucher{vouchesEnd: s.vouchesEnd}, nil
}

func (s *Server) holds(url string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return url == s.url && s.epoch != ""
}
