package rmsource

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

// The keys of a source in its consumer's state. The values are JSON.
const (
	sequenceKey  = "sequence"
	numberPrefix = "number/"
)

// sequence is what is durable about the current sequence.
type sequence struct {
	Phase Phase
	ID    string
	Offer string `json:",omitempty"` // the accepted sequence for replies
	// Numbered is the highest number given out, and Paid the last before the peer's first gap.
	Numbered, Paid uint64
	// Last is the number that Close and Terminate name, or the LastMessage's own.
	Last uint64 `json:",omitempty"`
	// Gap is the lowest number that was dead-lettered and is not acknowledged.
	Gap     uint64      `json:",omitempty"`
	Replied soap.Ranges `json:",omitempty"`
	// Retire is when to move on, ahead of the Expires that the peer granted.
	Retire    time.Time `json:",omitzero"`
	RoundTrip time.Duration
	// Final says that the peer has given an acknowledgement that cannot grow.
	Final bool `json:",omitempty"`
}

type stored struct {
	// Peer tells whether the sequence belongs to the configuration at hand.
	Peer     string
	Sequence sequence
	Window   int
	Counts   Counts
}

func (c *Config) peer() string {
	address, _, _ := strings.Cut(c.URL, "?") // the query may hold a key, which must not be stored
	return fmt.Sprint(address, " ", c.Dialect, " ", c.AcksTo, " ", c.Replies != "")
}

// Restore builds a source from its consumer's state, which is empty the first time.
func Restore(config Config, state map[string][]byte, now time.Time) (*Source, error) {
	s := &Source{
		Config: config, window: config.Window, settled: -1, timer: retryTimer{Retry: config.Retry},
		lanes: lanes{open: 1}, exchanges: map[Exchange]*exchange{}, active: now,
	}
	was := stored{Peer: config.peer(), Window: config.Window}
	for key, value := range state {
		var err error
		if suffix, ok := strings.CutPrefix(key, numberPrefix); ok {
			e := &entry{sends: 1, sentAt: now}
			e.number, err = strconv.ParseUint(suffix, 10, 64)
			err = errors.Join(err, json.Unmarshal(value, &e.numbering))
			s.entries = append(s.entries, e)
		} else if key == sequenceKey {
			err = json.Unmarshal(value, &was)
		} else {
			err = errors.New("a newer version of qengine must have written it")
		}
		if err != nil {
			return nil, fmt.Errorf("the key %q cannot be read: %w", key, err)
		}
	}
	slices.SortFunc(s.entries, func(a, b *entry) int { return cmp.Compare(a.number, b.number) })
	s.sequence, s.Counts, s.window = was.Sequence, was.Counts, was.Window
	s.acked, s.highest = soap.UpTo(s.Paid), max(s.Numbered, s.Last)
	s.timer.start(s.RoundTrip)
	if was.Peer != config.peer() {
		s.leave(now)
	}
	return s, nil
}

func (s *Source) set(key string, value []byte) {
	settlement := s.settlement()
	if settlement.State == nil {
		settlement.State = map[string][]byte{}
	}
	settlement.State[key] = value
}

func (s *Source) remember(e *entry) {
	value, _ := json.Marshal(e.numbering) // numbers and flags always marshal
	s.set(numberPrefix+strconv.FormatUint(e.number, 10), value)
}

func (s *Source) forget(e *entry) {
	if e.number > 0 {
		s.set(numberPrefix+strconv.FormatUint(e.number, 10), nil)
	}
}

func (s *Source) save() {
	if s.dirty || len(s.out.Settlements) > 0 {
		s.saveSequence()
	}
}

func (s *Source) saveSequence() {
	value, _ := json.Marshal(stored{s.peer(), s.sequence, s.window, s.Counts}) // it always marshals
	s.set(sequenceKey, value)
	s.dirty = false
}
