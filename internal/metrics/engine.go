package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

func (s snapshot) collectEngine(out sink) {
	out.gauge("held_messages", "Unprocessed messages in the engine, each counted once.")(float64(s.Totals.Held))
	out.counter("accepted_messages_total", "Messages accepted from publishers.")(float64(s.Totals.Accepted))
	out.counter("copied_messages_total", "Messages made by COPY selectors.")(float64(s.Totals.Copied))
	out.counter("processed_messages_total", "Messages finally processed.")(float64(s.Totals.Processed))
	out.counter("discarded_messages_total", "Messages dropped by a rule.")(float64(s.Totals.Discarded))
	out.gauge("disk_full", "1 while publishes are refused for lack of disk space.")(oneIf(s.DiskFull))
	out.counter("commit_bytes_total", "Bytes written by synced commits.")(float64(s.Commits.Bytes))

	buckets := make(map[float64]uint64, len(s.Commits.Latency))
	for _, b := range s.Commits.Latency {
		buckets[b.Seconds] = uint64(b.Count)
	}
	desc := prometheus.NewDesc("qengine_commit_duration_seconds", "Time that a commit takes to become durable.", nil, nil)
	latency, err := prometheus.NewConstHistogram(desc, uint64(s.Commits.Count), s.Commits.Seconds, buckets)
	out.send(desc, latency, err)
}

// age is 0 for the zero time, which stands for nothing, and after the clock was set back.
func (s snapshot) age(since time.Time) float64 {
	if since.IsZero() {
		return 0
	}
	return max(0, s.Time.Sub(since).Seconds())
}
