package cluster_test

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
)

// A history is what clients were told, in the order in which they were told it.
// Each group's messages are numbered from 1, and published one after the other.
type history struct {
	mu                          sync.Mutex
	confirmed, delivered, acked map[string]int // the last of each group
	faults                      []error
}

func newHistory() *history {
	return &history{confirmed: map[string]int{}, delivered: map[string]int{}, acked: map[string]int{}}
}

func (h *history) faultf(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.faults = append(h.faults, fmt.Errorf(format, args...))
}

func (h *history) confirm(group string, number int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.confirmed[group] = number
}

func (h *history) deliver(group string, number int) {
	h.mu.Lock()
	last, acked := h.delivered[group], h.acked[group]
	h.delivered[group] = number
	h.mu.Unlock()
	switch {
	case number <= acked:
		h.faultf("%s %d came again after its ack was confirmed", group, number)
	case number != last && number != last+1:
		h.faultf("%s %d came after %d, out of order", group, number, last)
	}
}

func (h *history) ack(group string, number int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.acked[group] = max(h.acked[group], number)
}

func (h *history) confirmations() map[string]int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.confirmed)
}

// missing names a group whose deliveries have not reached want, plus more.
func (h *history) missing(want map[string]int, more int) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for group, number := range want {
		if h.delivered[group] < number+more {
			return fmt.Errorf("%s %d was not delivered, and %d is confirmed", group, h.delivered[group]+1, h.confirmed[group])
		}
	}
	return nil
}

func (h *history) err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return errors.Join(h.faults[:min(len(h.faults), 10)]...)
}

func TestTheHistoryNoticesEachKindOfFault(t *testing.T) {
	for want, events := range map[string]func(*history){
		"again after its ack": func(h *history) { h.ack("g", 1); h.deliver("g", 1) },
		"out of order":        func(h *history) { h.deliver("g", 3) },
		"was not delivered":   func(h *history) { h.confirm("g", 2) },
	} {
		h := newHistory()
		h.confirm("g", 1)
		h.deliver("g", 1)
		h.deliver("g", 1)
		if err := errors.Join(h.err(), h.missing(h.confirmations(), 0)); err != nil {
			t.Fatalf("a repeat before the ack is allowed, and got: %v", err)
		}
		events(h)
		if err := errors.Join(h.err(), h.missing(h.confirmations(), 0)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a fault that says %q", err, want)
		}
	}
}
