package store

import (
	"bytes"
	"errors"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
)

// A LogDB is the database under a replicated log. Each write is synced
// before it returns. It is safe for concurrent use, but for Close.
type LogDB struct{ base *Store }

// OpenLogDB opens or creates the database in dir.
func OpenLogDB(dir string, logger *slog.Logger) (*LogDB, error) {
	base, err := openDB(dir, Options{Logger: logger}, func(o *pebble.Options) {
		o.CacheSize = 8 << 20 // entries are seldom read back
		o.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	})
	if err != nil {
		return nil, err
	}
	return &LogDB{base}, nil
}

// A Record is a key, and a value in two parts so that nobody has to join them first.
type Record struct{ Key, Head, Body []byte }

// Put writes the records atomically.
func (l *LogDB) Put(records ...Record) error {
	size := 0
	for _, r := range records {
		size += len(r.Key) + len(r.Head) + len(r.Body) + 32
	}
	b := l.base.db.NewBatchWithSize(size)
	for _, r := range records {
		op := b.SetDeferred(len(r.Key), len(r.Head)+len(r.Body))
		copy(op.Key, r.Key)
		copy(op.Value[copy(op.Value, r.Head):], r.Body)
		if err := op.Finish(); err != nil {
			return err
		}
	}
	return l.commit(b)
}

// DeleteRange removes the keys in [from, to).
func (l *LogDB) DeleteRange(from, to []byte) error {
	b := l.base.db.NewBatch()
	if err := b.DeleteRange(from, to, nil); err != nil {
		return err
	}
	return l.commit(b)
}

func (l *LogDB) commit(b *pebble.Batch) error {
	if l.base.awaitCompactions(); l.base.Err() != nil {
		return l.base.Err()
	}
	// Apply would report a failed sync to the logger and return nil.
	if err := l.base.guard(func() error {
		if err := l.base.db.ApplyNoSyncWait(b, pebble.Sync); err != nil {
			return err
		}
		return errors.Join(b.SyncWait(), b.Close())
	}); err != nil {
		l.base.fail(err)
	}
	return l.base.Err()
}

// Get is as for a Store.
func (l *LogDB) Get(key []byte) ([]byte, error) { return get(l.base.db, key) }

// Sizes calls f with each key in [from, to) and the length of its value, in order. It reads no large value.
func (l *LogDB) Sizes(from, to []byte, f func(key []byte, size int)) error {
	it, err := l.base.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return err
	}
	for it.First(); it.Valid(); it.Next() {
		value := it.LazyValue()
		f(bytes.Clone(it.Key()), value.Len())
	}
	return it.Close()
}

// Close closes the database.
func (l *LogDB) Close() error { return l.base.closeDB() }
