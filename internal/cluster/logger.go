package cluster

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// raftLogger passes raft's log on at the debug level. It reports every missed
// heartbeat as an error, and the node says what matters in its own words.
func raftLogger(logger *slog.Logger) hclog.Logger {
	intercept := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	if logger.Enabled(context.Background(), slog.LevelDebug) {
		intercept.RegisterSink(raftSink{logger})
	}
	return intercept
}

type raftSink struct{ logger *slog.Logger }

func (s raftSink) Accept(_ string, _ hclog.Level, message string, args ...any) {
	s.logger.Debug("raft: "+message, "detail", fmt.Sprintf("%v", args))
}
