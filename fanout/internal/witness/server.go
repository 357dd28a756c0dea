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

// A Server answers requests for vouches and notices. It refuses all of them unless its replica
// holds a listed URL. It is safe for concurrent use.
type Server struct {
	url   string // empty if the replica is not listed
	place int    // of the URL in the list
	board *Board

	mu sync.Mutex
	voucher
	key       []byte
	term      int64             // the latest in which the replica held the URL
	quietEnds time.Time         // of that term: see lockstep.take_url
	answered  map[int64]request // the latest of each client
}

// NewServer returns the server of the replica whose canonical URL is own.
func NewServer(urls []string, own string, board *Board) *Server {
	s := &Server{place: slices.Index(urls, own), board: board, answered: map[int64]request{}}
	if s.place >= 0 {
		s.url = own
	}
	return s
}

// URL is empty if the replica is not listed.
func (s *Server) URL() string { return s.url }

// ServeHTTP makes no query. Whatever it does not answer gets the same empty 403.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost || r.ContentLength < 0 || r.ContentLength > maxRequestBytes {
		w.Header().Set("Connection", "close") // or the server would read the body
		w.WriteHeader(http.StatusForbidden)
		return
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second)) // where the server allows it
	if asked, err := io.ReadAll(io.LimitReader(r.Body, maxRequestBytes)); err == nil {
		if answer := s.answer(asked); answer != nil {
			w.Header().Set("Content-Type", "application/octet-stream")
			_, _ = w.Write(answer)
			return
		}
	}
	w.WriteHeader(http.StatusForbidden)
}

// answer returns the signed reply, or nil. It looks at the board after it has vouched, so a
// vouch that is given after a notice was lodged carries that notice.
func (s *Server) answer(asked []byte) []byte {
	s.mu.Lock()
	signer := signer{s.url, s.key}
	s.mu.Unlock()
	r, ok := open[request](signer, nil, asked)
	if !ok {
		return nil
	}
	length, ok := s.consider(r)
	if !ok {
		return nil
	}
	out := s.board.exchange(r)
	if out.Length = length; length == 0 && !s.holds(s.url) {
		return nil
	}
	return seal(signer, asked, out)
}

// consider returns the length of the vouch, or false for a request that has been replayed.
func (s *Server) consider(r request) (length time.Duration, fresh bool) {
	if r.Length <= 0 {
		return 0, true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.Serial <= s.answered[r.Client].Serial {
		return 0, false
	}
	if length = s.vouch(time.Now(), r.Expiry, r.Length); length > 0 {
		s.answered[r.Client] = request{Serial: r.Serial, Expiry: r.Expiry}
	}
	return length, true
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
	maps.DeleteFunc(s.answered, func(_ int64, old request) bool { return old.Expiry.Epoch != s.epoch || old.Expiry.At <= s.floor })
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
