package deadletter

// RedriveOptions chooses which dead letters of a queue go back to where they failed.
type RedriveOptions struct {
	// Match and Filter are as in a selector, and see the message as it lies in the queue.
	Match  string `json:"match,omitempty"`
	Filter string `json:"filter,omitempty"`
	// Count is the most messages to send back. Zero means all.
	Count int64 `json:"count,omitempty"`
	// DryRun reports what would happen and changes nothing.
	DryRun bool `json:"dry_run,omitempty"`
}

// RedriveResult counts what a redrive did. What was not sent back stays where it was.
type RedriveResult struct {
	Redriven int64 `json:"redriven"`
	// Targets has Redriven by the queue that received them.
	Targets map[string]int64 `json:"targets"`
	// Full and NoQueue count those whose queue has no room, or does not exist.
	Full    int64 `json:"full"`
	NoQueue int64 `json:"no_queue"`
	// Skipped counts those that did not match, or never raised an exception.
	Skipped int64 `json:"skipped"`
}
