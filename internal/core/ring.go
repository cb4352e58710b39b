package core

// A ring is a queue whose members can leave from anywhere without a search or an allocation.
type ring[T any] struct{ first *seat[T] }

// A seat is a member's place in at most one ring.
type seat[T any] struct {
	prev, next *seat[T]
	owner      T
}

func (s *seat[T]) taken() bool { return s.next != nil }

func (r *ring[T]) empty() bool { return r.first == nil }

func (r *ring[T]) pushBack(s *seat[T]) {
	if r.first == nil {
		s.prev, s.next, r.first = s, s, s
		return
	}
	s.prev, s.next = r.first.prev, r.first
	s.prev.next, s.next.prev = s, s
}

func (r *ring[T]) remove(s *seat[T]) {
	switch {
	case s.next == s:
		r.first = nil
	case r.first == s:
		r.first = s.next
	}
	s.prev.next, s.next.prev = s.next, s.prev
	s.prev, s.next = nil, nil
}

// rotate sends the first member to the back.
func (r *ring[T]) rotate() { r.first = r.first.next }
