package bridge

import (
	"encoding/json"
	"fmt"
	"slices"
	"sort"
	"time"
)

const (
	storedKey = "stored"
	// maxSpans is far more than gaps in delivery leave. Beyond it the oldest are forgotten, which can only repeat a message.
	maxSpans = 4096
)

// stored says which messages of a stream the engine has. It is committed with
// them, so a redelivery is known however late it comes.
type stored struct {
	// Created tells a stream from an earlier one of its name.
	Created time.Time `json:"created"`
	// Spans are runs of stream sequence numbers, in order, that do not touch.
	Spans []span `json:"spans"`
}

type span struct {
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
}

func decodeStored(data []byte) (s stored, err error) {
	if data != nil {
		if err = json.Unmarshal(data, &s); err != nil {
			err = fmt.Errorf("the bridge's place in its stream cannot be read: %w", err)
		}
	}
	return s, err
}

func (s *stored) encode() []byte {
	data, _ := json.Marshal(s) // it has no field that can fail
	return data
}

func (s *stored) clone() stored { return stored{s.Created, slices.Clone(s.Spans)} }

// reaching returns the index of the first span that ends at n or later.
func (s *stored) reaching(n uint64) int {
	return sort.Search(len(s.Spans), func(i int) bool { return s.Spans[i].Last >= n })
}

func (s *stored) has(n uint64) bool {
	i := s.reaching(n)
	return i < len(s.Spans) && s.Spans[i].First <= n
}

func (s *stored) highest() uint64 {
	if len(s.Spans) == 0 {
		return 0
	}
	return s.Spans[len(s.Spans)-1].Last
}

// add notes the numbers from first, which is at least 1, to last.
func (s *stored) add(first, last uint64) {
	from := s.reaching(first - 1)
	to := from
	for ; to < len(s.Spans) && s.Spans[to].First <= last+1; to++ {
		first, last = min(first, s.Spans[to].First), max(last, s.Spans[to].Last)
	}
	if s.Spans = slices.Replace(s.Spans, from, to, span{first, last}); len(s.Spans) > maxSpans {
		s.Spans = s.Spans[1:]
	}
}
