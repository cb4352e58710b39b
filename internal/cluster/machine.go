package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/internal/store"
)

// A command in the log is commandFormat, the term in which its engine was
// opened (8 bytes, big-endian), and a batch in Pebble's own encoding.
const (
	commandFormat    = 1
	commandHeadBytes = 9
)

func encodeCommand(term uint64, batch []byte) []byte {
	command := append(make([]byte, 0, commandHeadBytes+len(batch)), commandFormat)
	return append(binary.BigEndian.AppendUint64(command, term), batch...)
}

var (
	errVoid    = errors.New("the batch is from an earlier term")
	errNoState = errors.New("the node's store is not open")
)

// applyCommand returns errVoid for the work of an engine that lost the lead
// and whose node won it again: it has not seen what was committed in between.
func applyCommand(r *store.Replica, entry *raft.Log) error {
	switch {
	case len(entry.Data) < commandHeadBytes || entry.Data[0] != commandFormat:
		return fmt.Errorf("entry %d of the log is not a command of format version %d: use a newer qengine", entry.Index, commandFormat)
	case binary.BigEndian.Uint64(entry.Data[1:]) != entry.Term:
		return errVoid
	}
	return r.Apply(entry.Data[commandHeadBytes:])
}

// A machine is raft's state machine: a replica of the store.
type machine struct {
	dir       string
	snapshots *snapshotStore
	logger    *slog.Logger
	fail      func(error)
	changed   func(membership)

	// applied is the index of the last entry that reached the machine, which raft's own entries do not.
	applied atomic.Uint64
	busy    atomic.Bool

	mu      sync.RWMutex // held for writing to replace the replica
	replica *store.Replica
	// broken stops the machine at its first failure, since it must skip nothing.
	broken atomic.Bool
}

// with runs f on the replica, which stays open meanwhile.
func (m *machine) with(f func(*store.Replica) error) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.replica == nil || m.broken.Load() {
		return errNoState
	}
	return f(m.replica)
}

func (m *machine) breakOn(err error) error {
	if err != nil && !errors.Is(err, errVoid) {
		m.broken.Store(true)
		m.fail(err)
	}
	return err
}

// Apply returns an error or nil.
func (m *machine) Apply(entry *raft.Log) any {
	m.busy.Store(true)
	defer m.busy.Store(false)
	defer m.applied.Store(entry.Index)
	return m.breakOn(m.with(func(r *store.Replica) error { return applyCommand(r, entry) }))
}

func (m *machine) StoreConfiguration(index uint64, c raft.Configuration) {
	m.changed(membershipOf(index, c))
	m.applied.Store(index)
}

func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	c := checkpoint(m.snapshots.scratch())
	err := m.with(func(r *store.Replica) error { return r.Checkpoint(string(c)) })
	if err != nil {
		c.Release()
	}
	return c, err
}

// A checkpoint is the folder of one, on its way to becoming a snapshot.
type checkpoint string

func (c checkpoint) Persist(to raft.SnapshotSink) error {
	return os.Rename(string(c), to.(*sink).checkpoint())
}

func (c checkpoint) Release() { _ = os.RemoveAll(string(c)) } // what stays is removed at the next start

// Restore links the files of the snapshot that raft has just stored, and so does not read its archive.
func (m *machine) Restore(io.ReadCloser) error {
	m.logger.Info("catching up from the leader's snapshot", "index", m.snapshots.index())
	return m.breakOn(m.rebuild())
}

// rebuild makes the replica equal to the latest snapshot.
func (m *machine) rebuild() (err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := errors.Join(m.closeReplica(), os.RemoveAll(m.dir)); err != nil {
		return err
	}
	if latest := m.snapshots.acquire(); latest != nil {
		defer m.snapshots.release(latest)
		if err := store.CloneCheckpoint(latest.checkpoint(), m.dir); err != nil {
			return err
		}
		m.changed(latest.Membership)
		defer m.applied.Store(latest.Index)
	}
	m.replica, err = store.OpenReplica(m.dir, m.logger)
	return err
}

func (m *machine) closeReplica() error {
	r := m.replica
	if m.replica = nil; r == nil {
		return nil
	}
	return r.Close()
}

func (m *machine) close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.closeReplica()
}
