package store

import (
	"bytes"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// noteKey holds what a cluster keeps beside its engine's keys.
var noteKey = []byte("R")

// A Replica is one node's copy of a replicated store. It changes only by
// batches that a replicated log has committed. That log is its write-ahead log:
// after a crash a replica is worthless, and is built again from a checkpoint.
//
// It is safe for concurrent use, but for Close.
type Replica struct {
	base   *Store // never has a batch
	logger *slog.Logger
	// leading is held for as long as a Store reads the database.
	leading sync.Mutex
}

// OpenReplica opens the checkpoint in dir, or an empty replica if there is none.
func OpenReplica(dir string, logger *slog.Logger) (*Replica, error) {
	base, err := openDB(dir, Options{Logger: logger}, func(o *pebble.Options) { o.DisableWAL = true })
	if err != nil {
		return nil, err
	}
	return &Replica{base: base, logger: logger}, nil
}

// Apply writes a committed batch, which it copies.
func (r *Replica) Apply(batch []byte) error {
	if r.base.awaitCompactions(); r.base.Err() != nil {
		return r.base.Err()
	}
	return r.base.guard(func() error {
		b := r.base.db.NewBatch()
		// Pebble writes into the bytes, which the log may be sending to another node.
		if err := b.SetRepr(bytes.Clone(batch)); err != nil {
			return err
		}
		defer r.base.reclaimer.committed(deletionsIn(b))
		if err := b.Commit(pebble.NoSync); err != nil {
			return err
		}
		return b.Close()
	})
}

func deletionsIn(b *pebble.Batch) (count int64) {
	for reader := b.Reader(); ; {
		kind, _, _, ok, _ := reader.Next() // committing reports a batch that is damaged
		if !ok {
			return count
		}
		if kind == pebble.InternalKeyKindDelete || kind == pebble.InternalKeyKindRangeDelete {
			count++
		}
	}
}

// Note returns what the last NoteBatch has set, or nil.
func (r *Replica) Note() ([]byte, error) { return get(r.base.db, noteKey) }

// NoteBatch returns a batch that sets the replica's note, which no engine reads.
func NoteBatch(note []byte) []byte {
	var b pebble.Batch
	_ = b.Set(noteKey, note, nil) // only an indexed batch can fail
	return b.Repr()
}

// Flush puts what has been applied into files, so that a Checkpoint soon after has little to wait for.
func (r *Replica) Flush() error {
	defer r.base.await()()
	return r.base.guard(func() error {
		flushed, err := r.base.db.AsyncFlush()
		if err != nil {
			return err
		}
		select {
		case <-flushed:
		case <-r.base.Failed():
		}
		return nil
	})
}

// Checkpoint makes dir a durable copy of all that has been applied. It links the data files, and copies none.
func (r *Replica) Checkpoint(dir string) error {
	if err := r.Flush(); err != nil {
		return err
	}
	return r.base.guard(func() error { return r.base.db.Checkpoint(dir) })
}

// Err returns why the database has failed, or nil.
func (r *Replica) Err() error { return r.base.Err() }

// Close waits until the Store of Lead is closed, and then closes the database.
func (r *Replica) Close() error {
	r.leading.Lock()
	defer r.leading.Unlock()
	return r.base.closeDB()
}

// Lead returns a Store that reads the replica and commits through propose,
// which returns nil only once the batch is durable on a majority and applied
// here, and does not keep it. The first error from propose fails the Store, as it is.
func (r *Replica) Lead(propose func(batch []byte) error) (*Store, error) {
	r.leading.Lock()
	s := &Store{dir: r.base.dir, fs: r.base.fs, db: r.base.db, batch: r.base.db.NewIndexedBatch(), reclaimer: r.base.reclaimer, health: newHealth(r.logger)}
	c := &replicated{Store: s, propose: propose, release: sync.OnceFunc(r.leading.Unlock)}
	s.committer = c
	if err := s.checkFormat(); err != nil {
		_ = s.Close() // the first error says more
		return nil, err
	}
	c.markBatch()
	return s, nil
}

// Depose fails a Store of Lead with err, from any goroutine.
func (s *Store) Depose(err error) {
	s.once.Do(func() {
		s.err = err
		close(s.failed)
	})
}

// replicated commits to a replicated log.
type replicated struct {
	*Store
	propose func(batch []byte) error
	release func()
}

// commit waits for the whole round, since the database must never hold what a majority may not.
func (c *replicated) commit(batch *pebble.Batch) (wait func() error) {
	err := c.Err()
	if err == nil {
		err = c.propose(batch.Repr())
	}
	if err != nil {
		c.Depose(err)
	}
	_ = batch.Close() // it only gives its memory back
	c.markBatch()
	return func() error { return err }
}

// markBatch keeps the next batch from being empty. A commit that only answers
// reads then goes through the log too, and so proves that this node still leads.
func (c *replicated) markBatch() {
	_ = c.batch.LogData(nil, nil) // it cannot fail
}

func (c *replicated) close() error {
	c.release()
	return nil
}
