package cluster

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/internal/store"
)

// A record of the log has the key 'l' and its index, and the value: recordFormat,
// raft's type of entry, the term, the data. raft's own values are under 's' and their
// names. Numbers are 8 bytes, big-endian.
const (
	recordFormat    = 1
	recordHeadBytes = 10
	// leastWeight is what a small entry counts as, so that a bound on bytes is one on entries too.
	leastWeight = 1 << 10
)

func logKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'l'}, index) }

func stableKey(name []byte) []byte { return append([]byte{'s'}, name...) }

// A logStore is raft's log and stable store. Its entries have no gaps.
type logStore struct {
	db *store.LogDB
	// failed is given each failure of the disk, and its result is returned.
	failed func(error) error

	mu    sync.Mutex
	first uint64
	// totals has, for each entry, the weight of all up to it, from an origin that only differences cancel.
	totals []int64
}

func openLog(dir string, logger *slog.Logger) (*logStore, error) {
	db, err := store.OpenLogDB(dir, logger)
	if err != nil {
		return nil, err
	}
	l, whole := &logStore{db: db, failed: func(err error) error { return err }}, true
	err = db.Sizes(logKey(0), logKey(math.MaxUint64), func(key []byte, size int) {
		whole = l.count(binary.BigEndian.Uint64(key[1:]), size) && whole
	})
	if err == nil && !whole {
		err = fmt.Errorf("the log in %s has a gap: start this node on an empty folder, and it will catch up from the others", dir)
	}
	if err != nil {
		_ = db.Close() // the first error says more
		return nil, err
	}
	return l, nil
}

// count notes an entry, and reports whether it follows the last. The mutex is held.
func (l *logStore) count(index uint64, size int) bool {
	weight := int64(max(size, leastWeight))
	if len(l.totals) == 0 {
		l.first = index
	} else {
		weight += l.totals[len(l.totals)-1]
	}
	l.totals = append(l.totals, weight)
	return index == l.last()
}

func (l *logStore) last() uint64 {
	if len(l.totals) == 0 {
		return 0
	}
	return l.first + uint64(len(l.totals)) - 1
}

func (l *logStore) FirstIndex() (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return min(l.first, l.last()), nil
}

func (l *logStore) LastIndex() (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last(), nil
}

// IsMonotonic makes raft empty the log when it installs a snapshot, where it would leave a gap.
func (*logStore) IsMonotonic() bool { return true }

func (l *logStore) GetLog(index uint64, entry *raft.Log) error {
	value, err := l.db.Get(logKey(index))
	switch {
	case err != nil:
		return l.failed(err)
	case value == nil:
		return raft.ErrLogNotFound
	case len(value) < recordHeadBytes || value[0] != recordFormat:
		return l.failed(fmt.Errorf("entry %d of the log is not of format version %d: use a newer qengine", index, recordFormat))
	}
	*entry = raft.Log{Index: index, Type: raft.LogType(value[1]), Term: binary.BigEndian.Uint64(value[2:]), Data: value[recordHeadBytes:]}
	return nil
}

func (l *logStore) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l *logStore) StoreLogs(entries []*raft.Log) error {
	if last, _ := l.LastIndex(); last != 0 && entries[0].Index != last+1 {
		return fmt.Errorf("entry %d does not follow entry %d", entries[0].Index, last)
	}
	records := make([]store.Record, len(entries))
	for i, e := range entries {
		records[i] = store.Record{Key: logKey(e.Index), Head: binary.BigEndian.AppendUint64([]byte{recordFormat, byte(e.Type)}, e.Term), Body: e.Data}
	}
	if err := l.db.Put(records...); err != nil {
		return l.failed(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		l.count(e.Index, recordHeadBytes+len(e.Data))
	}
	return nil
}

// DeleteRange removes entries from either end.
func (l *logStore) DeleteRange(from, through uint64) error {
	if err := l.db.DeleteRange(logKey(from), logKey(through+1)); err != nil {
		return l.failed(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case through < l.first || from > l.last():
	case through >= l.last():
		l.totals = l.totals[:max(from, l.first)-l.first]
	default:
		l.totals, l.first = slices.Clone(l.totals[through+1-l.first:]), through+1
	}
	return nil
}

// bytesAfter returns the weight of the entries after index, apart from the log's first.
func (l *logStore) bytesAfter(index uint64) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if index >= l.last() {
		return 0
	}
	return l.totals[len(l.totals)-1] - l.totals[max(index, l.first)-l.first]
}

// entriesIn returns how many of the latest entries it takes to weigh so much.
func (l *logStore) entriesIn(bytes int64) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.totals) == 0 {
		return 0
	}
	older, _ := slices.BinarySearch(l.totals, l.totals[len(l.totals)-1]-bytes+1)
	return uint64(len(l.totals) - older)
}

// follow drops a log that does not lead on from the snapshot, as after a crash while one was installed.
func (l *logStore) follow(snapshot *raft.SnapshotMeta) error {
	first, _ := l.FirstIndex()
	last, _ := l.LastIndex()
	switch {
	case last == 0 || first == snapshot.Index+1:
		return nil
	case first > snapshot.Index:
		return fmt.Errorf("the log starts at entry %d and the snapshot ends at %d: start this node on an empty folder, and it will catch up from the others", first, snapshot.Index)
	case last >= snapshot.Index:
		var shared raft.Log
		if err := l.GetLog(snapshot.Index, &shared); err != nil || shared.Term == snapshot.Term {
			return err
		}
	}
	return l.DeleteRange(first, last)
}

func (l *logStore) Set(name, value []byte) error {
	if err := l.db.Put(store.Record{Key: stableKey(name), Body: value}); err != nil {
		return l.failed(err)
	}
	return nil
}

func (l *logStore) Get(name []byte) ([]byte, error) { return l.db.Get(stableKey(name)) }

func (l *logStore) SetUint64(name []byte, value uint64) error {
	return l.Set(name, binary.BigEndian.AppendUint64(nil, value))
}

func (l *logStore) GetUint64(name []byte) (uint64, error) {
	value, err := l.Get(name)
	if len(value) != 8 {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), err
}
