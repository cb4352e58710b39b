package store

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/time/rate"

	"github.com/queuegraph/qengine/queue"
)

// health records the store's first failure, after which no commit succeeds. It
// stands in for Pebble's logger, whose Fatalf would end the host process.
type health struct {
	logger *slog.Logger
	noisy  rate.Sometimes
	once   sync.Once
	failed chan struct{}
	err    error
	// waiters counts those who cannot go on until a table is written. With any, a lack of room is a failure.
	waiters atomic.Int32
}

func newHealth(logger *slog.Logger) *health {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	return &health{logger: logger, noisy: rate.Sometimes{Interval: time.Minute}, failed: make(chan struct{})}
}

func (h *health) fail(cause error) {
	h.once.Do(func() {
		h.err = queue.ErrStore.Withf("the store failed: %v", cause)
		close(h.failed)
	})
}

// Failed is closed when the store fails.
func (h *health) Failed() <-chan struct{} { return h.failed }

// Err returns why the store has failed, or nil.
func (h *health) Err() error {
	select {
	case <-h.failed:
		return h.err
	default:
		return nil
	}
}

// guard turns a panic in Pebble, or a Fatalf meanwhile, into an error.
func (h *health) guard(f func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	if err := f(); err != nil {
		return err
	}
	return h.Err()
}

func (h *health) Infof(string, ...any) {}

func (h *health) Errorf(format string, args ...any) {
	if h.Err() == nil { // what follows a failure is only its echo
		h.logger.Error("store error", "detail", fmt.Sprintf(format, args...))
	}
}

func (h *health) Fatalf(format string, args ...any) { h.fail(fmt.Errorf(format, args...)) }

// await makes the caller one of the waiters, until it calls done.
func (h *health) await() (done func()) {
	h.waiters.Add(1)
	return func() { h.waiters.Add(-1) }
}

// pause waits for d, or less if the store fails meanwhile.
func (h *health) pause(d time.Duration) {
	select {
	case <-time.After(d):
	case <-h.failed:
	}
}

func (s *Store) listener() *pebble.EventListener {
	return &pebble.EventListener{
		// Pebble would try a failed flush or compaction again at once, and for ever.
		BackgroundError: func(err error) {
			if !isNoRoom(err) && !errors.Is(err, pebble.ErrCancelledCompaction) {
				s.fail(err)
			}
		},
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			s.fail(fmt.Errorf("the file %s is corrupt: restore a backup: %w", info.Path, info.Details))
		},
		WriteStallBegin: func(pebble.WriteStallBeginInfo) { s.waiters.Add(1) },
		WriteStallEnd:   func() { s.waiters.Add(-1) },
		FlushEnd:        func(pebble.FlushInfo) { s.throttle.flushed.Store(true) },
		CompactionEnd:   func(pebble.CompactionInfo) { signal(s.throttle.compacted) },
	}
}
