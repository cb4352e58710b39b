package store

import (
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
	options.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.SnappyCompression }
	return options
}
