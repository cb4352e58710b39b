// Package store keeps an engine's keys in Pebble. Writes gather in one batch,
// which reads see at once, until Commit makes it durable as a whole.
package store

import (
	"errors"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// FormatVersion is the version of the keys and values that this build writes.
const FormatVersion = 1

var formatKey = []byte("F")

// Options configure a Store.
type Options struct {
	// FS is the real file system when nil.
	FS     vfs.FS
	Logger *slog.Logger
}

// A Store is used by one goroutine, but for Failed, Err and the waiting for a commit.
type Store struct {
	dir   string
	fs    vfs.FS
	db    *pebble.DB
	batch *pebble.Batch
	// deletions counts those in the batch.
	deletions int64

	lock      *pebble.Lock
	fuse      *fuse
	throttle  throttle
	reclaimer *reclaimer
	// committer is the one seam through which an engine's state reaches stable storage.
	committer committer
	*health
}

// A committer makes batches durable: in the local database, or in a replicated log.
type committer interface {
	// commit takes the batch over, and returns once the database can read it or
	// the commit has failed. wait then says whether it is durable.
	commit(batch *pebble.Batch) (wait func() error)
	close() error
}

// local commits to the store's own database.
type local struct{ *Store }

func (l local) commit(batch *pebble.Batch) (wait func() error) {
	if l.awaitCompactions(); l.Err() != nil {
		return l.Err
	}
	// Apply would report a failed sync to the logger and return nil.
	if err := l.guard(func() error { return l.db.ApplyNoSyncWait(batch, pebble.Sync) }); err != nil {
		l.fail(err)
		return l.Err
	}
	return func() error {
		if err := errors.Join(batch.SyncWait(), batch.Close()); err != nil {
			l.fail(err)
		}
		return l.Err()
	}
}

func (l local) close() error { return l.closeDB() }

// Get returns the value, which the caller owns, or nil if there is none.
func (s *Store) Get(key []byte) ([]byte, error) { return get(s.batch, key) }

// Scan calls f for the keys in [from, to) in order, until it returns false.
func (s *Store) Scan(from, to []byte, f func(key, value []byte) bool) error {
	return scan(s.batch, from, to, f)
}

// Set adds a write to the next commit, as Delete and DeleteRange do.
func (s *Store) Set(key, value []byte) error { return s.batch.Set(key, value, nil) }

// Delete removes a key.
func (s *Store) Delete(key []byte) error {
	s.deletions++
	return s.batch.Delete(key, nil)
}

// DeleteRange removes the keys in [from, to).
func (s *Store) DeleteRange(from, to []byte) error {
	s.deletions++
	return s.batch.DeleteRange(from, to, nil)
}

// Pending returns the bytes that the next commit has so far.
func (s *Store) Pending() int {
	if s.batch.Empty() {
		return 0
	}
	return s.batch.Len()
}

// Commit starts to make the writes so far durable, atomically. They stay
// readable, which does not make them durable: only a nil from wait says so.
// wait must be called once, from any goroutine.
func (s *Store) Commit() (wait func() error) {
	if s.batch.Empty() {
		return s.Err
	}
	batch, deletions := s.batch, s.deletions
	s.batch, s.deletions = s.db.NewIndexedBatchWithSize(nextBatchBytes(batch.Len())), 0
	wait = s.committer.commit(batch)
	s.reclaimer.committed(deletions)
	return wait
}

// FreeBytes returns the space left on the store's disk, if that can be known.
func (s *Store) FreeBytes() (free uint64, known bool) {
	usage, err := s.fs.GetDiskUsage(s.dir)
	return usage.AvailBytes, err == nil
}

// Close drops the writes that were not committed. Every wait must have returned.
func (s *Store) Close() error {
	return s.guard(func() error {
		if s.batch != nil {
			_ = s.batch.Close() // it only gives its memory back
		}
		return s.committer.close()
	})
}
