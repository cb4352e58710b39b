package store

import (
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
)

func (s *Store) pebbleOptions() *pebble.Options {
	options := &pebble.Options{
		FS: s.fs,
		// Named, not "newest", so that a new Pebble never changes the files by itself.
		FormatMajorVersion:          pebble.FormatValueSeparation,
		CacheSize:                   64 << 20, // the memtables count against it
		MemTableSize:                16 << 20,
		MemTableStopWritesThreshold: 3,
		L0StopWritesThreshold:       64,
		Logger:                      s.health,
		EventListener:               s.listener(),
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	// Most messages are read once and gone within seconds, so compressing them costs more than it saves.
	options.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	// Blocks and bodies are written once and soon deleted. Kept beside the tables, no compaction copies them.
	options.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled: true, MinimumSize: 2 << 10, MaxBlobReferenceDepth: 100, RewriteMinimumAge: time.Minute, TargetGarbageRatio: 0.4,
		}
	}
	return options
}

// nextBatchBytes returns the room to give a batch after one of the given size, which it is likely to resemble.
func nextBatchBytes(last int) int {
	const reused = 1 << 20 // Pebble keeps a smaller buffer by itself
	if last < reused {
		return 0
	}
	return min(last+last/4, 8<<20)
}
