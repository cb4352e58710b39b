package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// After so many deletions, a store that then stays idle for idleAfter gives their space back.
	manyDeletions = 256
	idleAfter     = 10 * time.Second
)

// A reclaimer frees the space of deleted keys. Pebble does that only as new
// writes push the deletions down, and a full disk gets none.
type reclaimer struct {
	deletions atomic.Int64 // committed since the last round began
	commits   atomic.Int64
	// urged and idle each hold a token while a round is wanted: now, or once commits have paused.
	urged, idle chan struct{}
	stop        context.CancelFunc
	running     sync.WaitGroup
}

func (s *Store) startReclaimer() {
	ctx, stop := context.WithCancel(context.Background())
	r := &reclaimer{urged: make(chan struct{}, 1), idle: make(chan struct{}, 1), stop: stop}
	s.reclaimer = r
	r.running.Go(func() {
		for r.await(ctx) && s.Err() == nil {
			began, deletions := time.Now(), r.deletions.Swap(0)
			// It fails for lack of room, or with the store, which tells of that itself.
			if s.guard(func() error { return s.compact(ctx) }) != nil {
				r.deletions.Add(deletions)
			}
			select {
			case <-time.After(time.Since(began)): // half the time is the consumers'
			case <-ctx.Done():
			}
		}
	})
}

// compact pushes every deletion down to what it deletes, and drops the logs that Pebble keeps for reuse.
func (s *Store) compact(ctx context.Context) error {
	before, err := s.fuse.List(s.dir)
	if err != nil {
		return err
	}
	flushed, err := s.db.AsyncFlush() // it starts a new log
	if err != nil {
		return err
	}
	select {
	case <-flushed:
	case <-ctx.Done():
		return ctx.Err()
	}
	for _, name := range before {
		if isLog(name) {
			_ = s.fuse.Remove(s.fs.PathJoin(s.dir, name)) // Pebble may have been quicker
		}
	}
	return s.db.Compact(ctx, []byte{0}, []byte{0xff}, true)
}

// await returns when a round is due, or false when the store closes.
func (r *reclaimer) await(ctx context.Context) bool {
	select {
	case <-r.urged:
		return true
	case <-r.idle:
	case <-ctx.Done():
		return false
	}
	for {
		commits := r.commits.Load()
		select {
		case <-r.urged:
			return true
		case <-time.After(idleAfter):
			if r.commits.Load() == commits {
				return true
			}
		case <-ctx.Done():
			return false
		}
	}
}

func (r *reclaimer) committed(deletions int64) {
	if r == nil {
		return
	}
	r.commits.Add(1)
	if total := r.deletions.Add(deletions); total >= manyDeletions && total-deletions < manyDeletions {
		signal(r.idle)
	}
}

func (r *reclaimer) close() {
	if r != nil {
		r.stop()
		r.running.Wait()
	}
}

// Reclaim starts to free the space of what was deleted since the last time, if anything was. It does not block.
func (s *Store) Reclaim() {
	if s.reclaimer != nil && s.reclaimer.deletions.Load() > 0 {
		signal(s.reclaimer.urged)
	}
}

func signal(token chan struct{}) {
	select {
	case token <- struct{}{}:
	default:
	}
}
