package bridge

import (
	"cmp"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/queuegraph/qengine/graph"
)

const maxShownBytes = 600

// A report is what a bridge tells stats and the log. It is safe for concurrent use.
type report struct {
	logger  *slog.Logger
	limiter *rate.Limiter
	peer    string
	show    func(graph.EdgeStatus)
	// These are filled before the bridge starts.
	counts  map[string]*atomic.Int64
	details map[string]string

	mu sync.Mutex
	// An outage is the lack of a connection, subscription or stream. A holdUp is any other reason that nothing flows.
	outage, holdUp error
	lastError      string
	shown          graph.EdgeStatus
}

func newReport(logger *slog.Logger, name, peer string, show func(graph.EdgeStatus)) *report {
	return &report{
		logger: cmp.Or(logger, slog.New(slog.DiscardHandler)).With("bridge", name), limiter: rate.NewLimiter(rate.Every(10*time.Second), 5),
		peer: peer, show: show, counts: map[string]*atomic.Int64{}, details: map[string]string{},
	}
}

func (r *report) counter(name string) *atomic.Int64 {
	r.counts[name] = new(atomic.Int64)
	return r.counts[name]
}

// failure tells of something that went wrong with single messages.
func (r *report) failure(what string, err error, attrs ...any) {
	r.mu.Lock()
	r.lastError = textOf(err)
	r.mu.Unlock()
	if r.limiter.Allow() {
		r.logger.Warn(what, append(attrs, "error", textOf(err))...)
	}
}

func (r *report) setOutage(err error) { r.set(&r.outage, err) }
func (r *report) setHoldUp(err error) { r.set(&r.holdUp, err) }

func (r *report) set(trouble *error, err error) {
	r.mu.Lock()
	before := *trouble
	*trouble = err
	r.mu.Unlock()
	switch {
	case err != nil && textOf(err) != textOf(before) && r.limiter.Allow():
		r.logger.Warn("a NATS bridge is held up, and will keep trying", "peer", r.peer, "error", textOf(err))
	case err == nil && before != nil && trouble == &r.outage && r.limiter.Allow():
		r.logger.Info("a NATS bridge is up again", "peer", r.peer)
	}
}

func (r *report) outageErr() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.outage
}

// publish brings stats up to date.
func (r *report) publish() {
	r.mu.Lock()
	defer r.mu.Unlock()
	trouble := textOf(cmp.Or(r.outage, r.holdUp))
	same := r.shown.Kind != "" && r.shown.Trouble == trouble && r.shown.Details["last_error"] == r.lastError
	for name, n := range r.counts {
		same = same && r.shown.Counts[name] == n.Load()
	}
	if same {
		return
	}
	r.shown = graph.EdgeStatus{Kind: "nats", Peer: r.peer, Trouble: trouble, Counts: map[string]int64{}, Details: maps.Clone(r.details)}
	for name, n := range r.counts {
		r.shown.Counts[name] = n.Load()
	}
	if r.lastError != "" {
		r.shown.Details["last_error"] = r.lastError
	}
	r.show(r.shown)
}

// textOf bounds an error's text, which may quote a peer.
func textOf(err error) string {
	if err == nil {
		return ""
	}
	text := err.Error()
	if len(text) > maxShownBytes {
		return string([]rune(text[:maxShownBytes])) + "..."
	}
	return text
}
