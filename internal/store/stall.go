package store

import "sync/atomic"

// stallMargin is more than the levels that the memtables in hand can add.
const stallMargin = 8

// A throttle holds commits back while compactions lag. Pebble would do that a
// little later by itself, but its wait does not end when the store fails.
type throttle struct {
	mostLevels int32
	flushed    atomic.Bool // since the levels were last counted
	compacted  chan struct{}
}

func (s *Store) awaitCompactions() {
	t := &s.throttle
	if !t.flushed.Swap(false) {
		return
	}
	for s.Err() == nil && s.db.Metrics().Levels[0].Sublevels >= t.mostLevels {
		done := s.await()
		select {
		case <-t.compacted:
		case <-s.Failed():
		}
		done()
	}
}
