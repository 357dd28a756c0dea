package policy

import (
	"math/bits"
	"unsafe"
)

// Size estimates the bytes of heap that the policy keeps alive, usually to
// within a quarter. It takes constant time.
func (p *Policy) Size() int { return p.size }

// measure adds up all but what the conditions' tests hold, which only their
// builders can see.
func (p *Policy) measure() int {
	n := allocated(int(unsafe.Sizeof(*p))) + sliceSize(p.statements)
	// A map starts with 8 slots, and past those doubles when 7 in 8 are full.
	const header, slot = 48, 44
	if entries := len(p.listedBy); entries > 8 {
		n += header + slot<<bits.Len(uint((entries-1)*8/7))
	} else if entries > 0 {
		n += header + slot*8
	}
	for action, listed := range p.listedBy {
		n += allocated(len(action)) + sliceSize(listed)
	}
	for i := range p.statements {
		s := &p.statements[i]
		n += stringsSize(s.listed) + patternsSize(s.actions) + patternsSize(s.resources)
		n += allocated(len(s.sid)) + stringsSize(s.keys) + sliceSize(s.conditions)
		for _, c := range s.conditions {
			const closure = 32
			n += allocated(len(c.key))
			if c.test != nil {
				n += closure
			}
		}
		if who := s.principals; who != nil {
			n += int(unsafe.Sizeof(*who)) + stringsSize(who.accounts) + stringsSize(who.names) + stringsSize(who.providers)
		}
	}
	return n
}

func patternsSize(patterns []pattern) int {
	n := sliceSize(patterns)
	for _, p := range patterns {
		text := 0 // the pieces share their source
		for _, pc := range p.pieces {
			text += len(pc.text)
			if pc.fallback != nil {
				text += int(unsafe.Sizeof(*pc.fallback)) + len(*pc.fallback)
			}
		}
		n += sliceSize(p.pieces) + allocated(text)
	}
	return n
}

func stringsSize(list []string) int {
	n := sliceSize(list)
	for _, s := range list {
		n += allocated(len(s))
	}
	return n
}

func sliceSize[T any](list []T) int { return allocated(cap(list) * int(unsafe.Sizeof(list[0]))) }

// allocated rounds a size up much as the allocator does.
func allocated(size int) int { return (size + 15) &^ 15 }
