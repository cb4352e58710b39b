package store

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
)

func get(r pebble.Reader, key []byte) ([]byte, error) {
	value, closer, err := r.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return append([]byte{}, value...), closer.Close()
}

func scan(r pebble.Reader, from, to []byte, f func(key, value []byte) bool) (err error) {
	it, err := r.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, it.Close()) }()
	for it.First(); it.Valid(); it.Next() {
		value, err := it.ValueAndErr()
		if err != nil || !f(it.Key(), value) {
			return err
		}
	}
	return nil
}

// A Snapshot is the store as of its last Commit. It may be read from any one goroutine.
type Snapshot struct{ snapshot *pebble.Snapshot }

// Snapshot returns a view that must be closed before the store is.
func (s *Store) Snapshot() Snapshot { return Snapshot{s.db.NewSnapshot()} }

// Get is as for a Store.
func (s Snapshot) Get(key []byte) ([]byte, error) { return get(s.snapshot, key) }

// Scan is as for a Store.
func (s Snapshot) Scan(from, to []byte, f func(key, value []byte) bool) error {
	return scan(s.snapshot, from, to, f)
}

// Close releases the view.
func (s Snapshot) Close() error { return s.snapshot.Close() }
