package graph

import "time"

// BackupInfo describes a backup: a copy of an engine's durable state at one moment.
type BackupInfo struct {
	EngineID string    `json:"engine_id"`
	Time     time.Time `json:"time"`
	Queues   int       `json:"queues"`
	// Messages counts the unprocessed messages of durable queues. History is in the backup too.
	Messages int64 `json:"messages"`
	// Bytes is the size of the backup.
	Bytes int64 `json:"bytes"`
}
