package store

import (
	"bytes"
	"errors"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
)

// A Journal is the database under a replicated log. Each write is synced
// before it returns. It is safe for concurrent use, but for Close.
type Journal struct{ base *Store }

// OpenJournal opens or creates the journal in dir.
func OpenJournal(dir string, logger *slog.Logger) (*Journal, error) {
	base, err := openDB(dir, Options{Logger: logger}, func(o *pebble.Options) {
		o.CacheSize = 8 << 20 // entries are seldom read back
		o.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	})
	if err != nil {
		return nil, err
	}
	return &Journal{base}, nil
}

// A Record is a key, and a value in two parts so that nobody has to join them first.
type Record struct{ Key, Head, Body []byte }

// Put writes the records atomically.
func (j *Journal) Put(records ...Record) error {
	size := 0
	for _, r := range records {
		size += len(r.Key) + len(r.Head) + len(r.Body) + 32
	}
	b := j.base.db.NewBatchWithSize(size)
	for _, r := range records {
		op := b.SetDeferred(len(r.Key), len(r.Head)+len(r.Body))
		copy(op.Key, r.Key)
		copy(op.Value[copy(op.Value, r.Head):], r.Body)
		if err := op.Finish(); err != nil {
			return err
		}
	}
	return j.commit(b)
}

// DeleteRange removes the keys in [from, to).
func (j *Journal) DeleteRange(from, to []byte) error {
	b := j.base.db.NewBatch()
	if err := b.DeleteRange(from, to, nil); err != nil {
		return err
	}
	return j.commit(b)
}

func (j *Journal) commit(b *pebble.Batch) error {
	if j.base.awaitCompactions(); j.base.Err() != nil {
		return j.base.Err()
	}
	// Apply would report a failed sync to the logger and return nil.
	if err := j.base.guard(func() error {
		if err := j.base.db.ApplyNoSyncWait(b, pebble.Sync); err != nil {
			return err
		}
		return errors.Join(b.SyncWait(), b.Close())
	}); err != nil {
		j.base.fail(err)
	}
	return j.base.Err()
}

// Get is as for a Store.
func (j *Journal) Get(key []byte) ([]byte, error) { return get(j.base.db, key) }

// Sizes calls f with each key in [from, to) and the length of its value, in order. It reads no large value.
func (j *Journal) Sizes(from, to []byte, f func(key []byte, size int)) error {
	it, err := j.base.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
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
func (j *Journal) Close() error { return j.base.closeDB() }
