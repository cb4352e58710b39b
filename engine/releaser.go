package engine

import (
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
)

// A commit is a batch on its way to the disk, with what may happen once it is there.
type commit struct {
	wait    func() error
	effects core.Effects
	calls   []*call
	bytes   int
	started time.Time
}

// A releaser waits for commits in order, and releases the effects of each only once it is durable.
type releaser struct {
	commits  chan commit
	inFlight chan struct{}
	onRoom   func()
	released chan core.Effects // whose memory the core may use again
	done     chan struct{}

	logger     *slog.Logger
	logLimit   *rate.Limiter
	suppressed int64

	mu    sync.Mutex
	stats graph.CommitStats
}

func startReleaser(logger *slog.Logger, onRoom func()) *releaser {
	r := &releaser{
		commits: make(chan commit, commitsInFlight), inFlight: make(chan struct{}, commitsInFlight), onRoom: onRoom,
		released: make(chan core.Effects, commitsInFlight+1), done: make(chan struct{}),
		logger: logger, logLimit: rate.NewLimiter(1, 10),
	}
	for _, bound := range []float64{0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10} {
		r.stats.Latency = append(r.stats.Latency, graph.LatencyBucket{Seconds: bound})
	}
	go func() {
		defer close(r.done)
		for c := range r.commits {
			r.release(c)
		}
	}()
	return r
}

// idle, awaitRoom, add and stop are for the routing goroutine.
func (r *releaser) idle() bool   { return len(r.inFlight) == 0 }
func (r *releaser) awaitRoom()   { r.inFlight <- struct{}{} }
func (r *releaser) add(c commit) { r.commits <- c }

func (r *releaser) stop() {
	close(r.commits)
	<-r.done
}

func (r *releaser) release(c commit) {
	err := c.wait()
	r.count(c)
	<-r.inFlight
	r.onRoom()
	effects := &c.effects
	if err == nil {
		for _, change := range effects.Accounts {
			change.Session.Sink.Account(change)
		}
		for _, box := range effects.Outboxes {
			box.Session.Sink.Deliver(box)
		}
		for _, ending := range effects.Ended {
			ending.Session.Sink.End(ending.Err)
		}
		r.log(effects.Notices)
	}
	for _, p := range effects.Finished {
		p.Caller.Answer(err)
	}
	for _, call := range c.calls {
		if err != nil {
			call.abort(err)
		}
		call.answer()
	}
	select {
	case r.released <- c.effects:
	default:
	}
}

func (r *releaser) log(notices []core.Notice) {
	for _, n := range notices {
		if !r.logLimit.Allow() {
			r.suppressed += n.Count
			continue
		}
		attrs := []any{"queue", n.Queue, "reason", string(n.Reason), "count", n.Count}
		if r.suppressed > 0 {
			attrs, r.suppressed = append(attrs, "others_not_logged", r.suppressed), 0
		}
		r.logger.Warn("messages were "+string(n.Kind), attrs...)
	}
}

func (r *releaser) count(c commit) {
	if c.bytes == 0 {
		return
	}
	seconds := time.Since(c.started).Seconds()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stats.Count++
	r.stats.Bytes += int64(c.bytes)
	r.stats.Seconds += seconds
	for i := range r.stats.Latency {
		if bucket := &r.stats.Latency[i]; seconds <= bucket.Seconds {
			bucket.Count++
		}
	}
}

func (r *releaser) commitStats() graph.CommitStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.stats
	stats.Latency = append([]graph.LatencyBucket{}, stats.Latency...)
	return stats
}
