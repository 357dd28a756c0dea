package fanout

import (
	"slices"
	"strings"
	"sync"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/base/tags"
)

// Subscribe calls fn with every invalidated tag that starts with prefix, and with
// "*" for a flush that may cover such tags, for state that is kept outside a cache.
//
// fn runs in the sync loop, after the domain has been invalidated and before the
// change is acknowledged, so it has returned everywhere by the time Confirm does,
// except on a replica that has lost its lease: check Domain().Leased() before
// trusting such state. It must not block, read a cache, or call Confirm or Close. It may see a
// tag twice, and a batch that is being applied may reach it after cancel returns.
func (n *Node) Subscribe(prefix string, fn func(tag string)) (cancel func()) {
	s, added := n.subscribers, &subscriber{prefix: prefix, fn: fn}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = append(slices.Clip(s.list), added)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.list = slices.DeleteFunc(slices.Clone(s.list), func(other *subscriber) bool { return other == added })
	}
}

type subscriber struct {
	prefix string
	fn     func(tag string)
}

type subscribers struct {
	mu   sync.Mutex
	list []*subscriber // replaced, never changed, so that callbacks run unlocked
}

func (s *subscribers) notify(invalidated ...string) {
	s.mu.Lock()
	list := s.list
	s.mu.Unlock()
	for _, sub := range list {
		for _, tag := range invalidated {
			switch class := tags.IsClass(tag); {
			case tag == backstop.Everything, class && (strings.HasPrefix(tag, sub.prefix) || strings.HasPrefix(sub.prefix, tag)):
				sub.fn(backstop.Everything)
			case strings.HasPrefix(tag, sub.prefix):
				sub.fn(tag)
			}
		}
	}
}
