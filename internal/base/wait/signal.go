package wait

// A Signal wakes one goroutine. Raising it never blocks, and raises coalesce.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise wakes whoever receives from s, now or later.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Take lowers the signal and reports whether it was raised.
func (s Signal) Take() bool {
	select {
	case <-s:
		return true
	default:
		return false
	}
}
