package rmdest

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// The keys of a sequence in its producer's state. The values are JSON.
const (
	termsKey       = "terms"
	progressKey    = "progress"
	heldPrefix     = "held"
	exchangePrefix = "exchange"
)

func heldKey(n uint64) string     { return heldPrefix + "/" + strconv.FormatUint(n, 10) }
func exchangeKey(n uint64) string { return exchangePrefix + "/" + strconv.FormatUint(n, 10) }

func put[T Terms | progress | queue.Message | exchange](h *edge.Handover, key string, value T) {
	remove(h, key)
	h.State[key], _ = json.Marshal(value) // these types always marshal
}

func remove(h *edge.Handover, key string) {
	if h.State == nil {
		h.State = make(map[string][]byte, 1)
	}
	h.State[key] = nil
}

func (s *Sequence) save(h *edge.Handover) { put(h, progressKey, s.progress) }

// Restore rebuilds a sequence from its producer's state, or returns nil if its
// creation was never committed. The time that the engine was down does not count as inactivity.
func Restore(state map[string][]byte, now time.Time) (*Sequence, error) {
	if state[termsKey] == nil {
		return nil, nil
	}
	s := &Sequence{Terms: &Terms{}, active: now}
	var received []soap.Range
	for key, value := range state {
		kind, suffix, _ := strings.Cut(key, "/")
		n, _ := strconv.ParseUint(suffix, 10, 64)
		var err error
		switch kind {
		case termsKey:
			err = json.Unmarshal(value, s.Terms)
		case progressKey:
			err = json.Unmarshal(value, &s.progress)
		case heldPrefix:
			var m queue.Message
			err = json.Unmarshal(value, &m)
			s.hold(n, m)
			received = append(received, soap.Range{Lower: n, Upper: n})
		case exchangePrefix:
			var x exchange
			err = json.Unmarshal(value, &x)
			x.due = now
			s.setExchange(n, x)
		default:
			err = fmt.Errorf("a newer version of qengine must have written it")
		}
		if err != nil {
			return nil, fmt.Errorf("the key %q cannot be read: %w", key, err)
		}
	}
	s.received = soap.UpTo(s.Queued).Union(received...)
	if s.EmptyLast {
		s.received = s.received.With(s.Last)
	}
	if s.AcksTo != nil && len(s.received) > 0 {
		s.acks.due = now // the peer may be waiting at zero
	}
	return s, nil
}
