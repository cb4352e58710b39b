package graph

import (
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Stats describes a whole engine at one moment. Taking it scans no backlog.
type Stats struct {
	// EngineID is chosen at random when the store is created.
	EngineID string                 `json:"engine_id"`
	Time     time.Time              `json:"time"`
	Queues   map[string]queue.Stats `json:"queues"`
	// Selectors includes consumers.
	Selectors map[string]SelectorStats `json:"selectors"`
	Producers map[string]ProducerStats `json:"producers"`
	Totals    credit.Totals            `json:"totals"`
	// Draining counts, by name, the messages that deleted queues still hold
	// until they are settled or there is room for them.
	Draining map[string]int64 `json:"draining,omitempty"`
	// DiskFull is true while publishes to durable queues are refused.
	DiskFull bool        `json:"disk_full"`
	Commits  CommitStats `json:"commits"`
}

// SelectorStats describes one selector or consumer.
type SelectorStats struct {
	From      string             `json:"from"`
	Operation selector.Operation `json:"operation"`
	// Target is empty for a consumer.
	Target string        `json:"target,omitempty"`
	Match  string        `json:"match,omitempty"`
	Filter string        `json:"filter,omitempty"`
	When   selector.When `json:"when,omitempty"`
	Pay    selector.Pay  `json:"pay,omitempty"`
	Paused bool          `json:"paused"`

	// Credit is what is left of the window.
	Credit int `json:"credit"`
	credit.Account
	Copied int64 `json:"copied"`
	// Missed counts copies that a COPY consumer had no room for.
	Missed       int64  `json:"missed"`
	FilterErrors int64  `json:"filter_errors"`
	FilterError  string `json:"filter_error,omitempty"` // the latest
	// Behind is true when messages that match may be waiting for this selector.
	Behind bool `json:"behind"`
	// WaitsForRoom names the full queues that hold the selector up.
	WaitsForRoom []string `json:"waits_for_room,omitempty"`
	// TargetMissing is true while the selector waits for its target to exist again.
	TargetMissing bool `json:"target_missing,omitempty"`

	Consumer *ConsumerStats `json:"consumer,omitempty"`
}

// ConsumerStats is what a consumer has beyond a selector.
type ConsumerStats struct {
	Named    bool   `json:"named"`
	Attached bool   `json:"attached"`
	Owner    string `json:"owner,omitempty"`
	// LastSeen is when it last fetched or settled.
	LastSeen time.Time `json:"last_seen,omitzero"`
	// OldestDelivery is when the oldest message in its hand was lent.
	OldestDelivery time.Time  `json:"oldest_delivery,omitzero"`
	Status         EdgeStatus `json:"status,omitzero"`
}

// ProducerStats describes one producer.
type ProducerStats struct {
	Queue    string `json:"queue"`
	Named    bool   `json:"named"`
	Attached bool   `json:"attached"`
	Credit   int    `json:"credit"`
	credit.Account
	Status EdgeStatus `json:"status,omitzero"`
}

// EdgeStatus is what a producer or consumer says of the world beyond it. It is not stored.
type EdgeStatus struct {
	// Kind names the adapter, such as "wsrm" or "nats".
	Kind string `json:"kind,omitempty"`
	// Peer is the far end: a URL, a subject, a stream.
	Peer string `json:"peer,omitempty"`
	// Trouble is a sentence that says why nothing flows, or empty.
	Trouble string `json:"trouble,omitempty"`
	// Counts and Details hold the adapter's own figures and facts.
	Counts  map[string]int64  `json:"counts,omitempty"`
	Details map[string]string `json:"details,omitempty"`
}

// CommitStats describes the synced commits since the engine was opened.
type CommitStats struct {
	Count   int64   `json:"count"`
	Bytes   int64   `json:"bytes"`
	Seconds float64 `json:"seconds"` // all their latencies together
	// Latency is a cumulative histogram.
	Latency []LatencyBucket `json:"latency"`
}

// A LatencyBucket counts the commits that took at most Seconds.
type LatencyBucket struct {
	Seconds float64 `json:"seconds"`
	Count   int64   `json:"count"`
}
