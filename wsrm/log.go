package wsrm

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"
)

// quietLog drops what comes faster than a person reads, so that a peer cannot fill the log.
type quietLog struct {
	logger  *slog.Logger
	limiter *rate.Limiter
}

func newQuietLog(logger *slog.Logger, role, name string) quietLog {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	return quietLog{logger.With(role, name), rate.NewLimiter(rate.Every(10*time.Second), 5)}
}

func (l quietLog) warn(message string, attrs ...slog.Attr) {
	if l.limiter.Allow() {
		l.logger.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
	}
}
