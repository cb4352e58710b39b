package store

import (
	"fmt"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/queuegraph/qengine/queue"
)

// health records the store's first failure, after which no commit succeeds. It
// stands in for Pebble's logger, whose Fatalf would end the host process.
type health struct {
	logger *slog.Logger
	once   sync.Once
	failed chan struct{}
	err    error
}

func newHealth(logger *slog.Logger) *health {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	return &health{logger: logger, failed: make(chan struct{})}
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
	h.logger.Error("store error", "detail", fmt.Sprintf(format, args...))
}

func (h *health) Fatalf(format string, args ...any) { h.fail(fmt.Errorf(format, args...)) }

func (h *health) listener() *pebble.EventListener {
	return &pebble.EventListener{
		BackgroundError: func(err error) { h.Errorf("%v", err) },
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			h.fail(fmt.Errorf("the file %s is corrupt: restore a backup: %w", info.Path, info.Details))
		},
	}
}
