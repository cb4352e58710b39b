package engine

import (
	"log/slog"
	"time"

	"github.com/queuegraph/qengine/internal/store"
)

// diskCheckInterval is the longest that the free space goes unread while commands come.
const diskCheckInterval = 250 * time.Millisecond

// A diskWatch says when the disk is too full for new messages. What is left is
// for the acks and compactions that free space again.
type diskWatch struct {
	least   uint64
	logger  *slog.Logger
	written uint64 // since the last check
	checked int64
	isFull  bool
}

func (w *diskWatch) full(s *store.Store, now int64) bool {
	if now-w.checked < int64(diskCheckInterval) && w.written < w.least/16 {
		return w.isFull
	}
	w.checked, w.written = now, 0
	free, known := s.FreeBytes()
	if full := known && free < w.least; full != w.isFull {
		if w.isFull = full; full {
			w.logger.Error("the disk is nearly full, so publishes are refused", "free_bytes", free, "needed_bytes", w.least)
		} else {
			w.logger.Info("the disk has room again", "free_bytes", free)
		}
	}
	if w.isFull {
		s.Reclaim()
	}
	return w.isFull
}
