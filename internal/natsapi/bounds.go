package natsapi

import (
	"context"
	"sync"

	"github.com/queuegraph/qengine/queue"
)

// A budget bounds the calls that are under way, by count and by size.
type budget struct {
	what               string
	maxCount, maxBytes int

	mu           sync.Mutex
	count, bytes int
	idle         chan struct{} // made by close
}

func errStopping() error {
	return queue.ErrUnavailable.Withf("the engine is stopping: try again once it is back")
}

// take admits a call of the given size, for which the caller must later call give.
func (b *budget) take(size int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.idle != nil {
		return errStopping()
	}
	if b.count >= b.maxCount || b.bytes+size > b.maxBytes {
		return queue.ErrLimit.Withf("there are %d unanswered %s of %d bytes, and the limit is %d of %d: await some answers first",
			b.count, b.what, b.bytes, b.maxCount, b.maxBytes)
	}
	b.count, b.bytes = b.count+1, b.bytes+size
	return nil
}

func (b *budget) give(size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.count, b.bytes = b.count-1, b.bytes-size; b.count == 0 && b.idle != nil {
		close(b.idle)
	}
}

// close admits no more calls, and waits for those under way or the end of ctx. Call it once.
func (b *budget) close(ctx context.Context) {
	idle := make(chan struct{})
	b.mu.Lock()
	if b.idle = idle; b.count == 0 {
		close(idle)
	}
	b.mu.Unlock()
	select {
	case <-idle:
	case <-ctx.Done():
	}
}

// lanes runs the jobs of each key in order, on a goroutine that lives only
// while there are some. Adding one never blocks, so callers bound them.
type lanes[K comparable] struct {
	mu   sync.Mutex
	jobs map[K][]func()
}

func (l *lanes[K]) add(key K, job func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.jobs == nil {
		l.jobs = map[K][]func(){}
	}
	waiting, running := l.jobs[key]
	if l.jobs[key] = append(waiting, job); !running {
		go l.run(key)
	}
}

func (l *lanes[K]) run(key K) {
	for {
		l.mu.Lock()
		jobs := l.jobs[key]
		if l.jobs[key] = nil; len(jobs) == 0 {
			delete(l.jobs, key)
			l.mu.Unlock()
			return
		}
		l.mu.Unlock()
		for i, job := range jobs {
			job()
			jobs[i] = nil
		}
	}
}

// await returns once the jobs that key has now are done, or ctx ends.
func (l *lanes[K]) await(ctx context.Context, key K) {
	done := make(chan struct{})
	l.add(key, func() { close(done) })
	select {
	case <-done:
	case <-ctx.Done():
	}
}
