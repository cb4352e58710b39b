package store

import (
	"bytes"

	"github.com/google/btree"
)

// Memory is an ordered map with a Store's reads and writes, for what must never reach the disk.
type Memory struct{ tree *btree.BTreeG[pair] }

type pair struct{ key, value []byte }

// NewMemory returns an empty map.
func NewMemory() *Memory {
	return &Memory{btree.NewG(16, func(a, b pair) bool { return bytes.Compare(a.key, b.key) < 0 })}
}

// Snapshot returns a copy in constant time, which another goroutine may use.
func (m *Memory) Snapshot() *Memory { return &Memory{m.tree.Clone()} }

// Get is as for a Store.
func (m *Memory) Get(key []byte) ([]byte, error) {
	if found, ok := m.tree.Get(pair{key: key}); ok {
		return append([]byte{}, found.value...), nil
	}
	return nil, nil
}

// Scan is as for a Store.
func (m *Memory) Scan(from, to []byte, f func(key, value []byte) bool) error {
	m.tree.AscendRange(pair{key: from}, pair{key: to}, func(p pair) bool { return f(p.key, p.value) })
	return nil
}

// Set is as for a Store.
func (m *Memory) Set(key, value []byte) error {
	both := bytes.Join([][]byte{key, value}, nil)
	m.tree.ReplaceOrInsert(pair{both[:len(key)], both[len(key):]})
	return nil
}

// Delete is as for a Store.
func (m *Memory) Delete(key []byte) error {
	m.tree.Delete(pair{key: key})
	return nil
}

// DeleteRange is as for a Store.
func (m *Memory) DeleteRange(from, to []byte) error {
	var doomed []pair
	m.tree.AscendRange(pair{key: from}, pair{key: to}, func(p pair) bool {
		doomed = append(doomed, p)
		return true
	})
	for _, p := range doomed {
		m.tree.Delete(p)
	}
	return nil
}
