package cluster

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/hashicorp/raft"
)

// A snapshot is a folder that holds snapshotFile, and a checkpoint of the store in checkpointFolder.
const (
	snapshotFormat   = 1
	snapshotFile     = "snapshot.json"
	checkpointFolder = "store"
	// unfinished starts the name of whatever in the snapshots' folder is not a snapshot.
	unfinished = "unfinished-"
)

type snapshotRecord struct {
	Format     int        `json:"format"`
	Index      uint64     `json:"index"`
	Term       uint64     `json:"term"`
	Membership membership `json:"membership"`
}

type snapshot struct {
	snapshotRecord
	dir   string
	users int // the store while it is the latest, and each reader
}

func (s *snapshot) checkpoint() string { return filepath.Join(s.dir, checkpointFolder) }

func (s *snapshot) meta() *raft.SnapshotMeta {
	return &raft.SnapshotMeta{
		Version: raft.SnapshotVersionMax, ID: filepath.Base(s.dir), Index: s.Index, Term: s.Term,
		Configuration: s.Membership.configuration(), ConfigurationIndex: s.Membership.Index,
	}
}

// A snapshotStore keeps the latest snapshot, and older ones while they are being sent.
type snapshotStore struct {
	dir    string
	mu     sync.Mutex
	latest *snapshot
}

func openSnapshots(dir string) (*snapshotStore, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	s := &snapshotStore{dir: dir}
	for _, e := range entries {
		found := &snapshot{dir: filepath.Join(dir, e.Name())}
		if strings.HasPrefix(e.Name(), unfinished) {
			if err := os.RemoveAll(found.dir); err != nil {
				return nil, err
			}
			continue
		}
		data, err := os.ReadFile(filepath.Join(found.dir, snapshotFile))
		if err == nil {
			err = json.Unmarshal(data, &found.snapshotRecord)
		}
		if err != nil {
			return nil, fmt.Errorf("the snapshot %s is damaged (%w): start this node on an empty folder, and it will catch up from the others", found.dir, err)
		}
		if found.Format != snapshotFormat {
			return nil, fmt.Errorf("the snapshot %s has format version %d, and this qengine reads version %d: use a newer qengine", found.dir, found.Format, snapshotFormat)
		}
		s.offer(found)
	}
	return s, nil
}

// offer keeps the later of fresh and the latest.
func (s *snapshotStore) offer(fresh *snapshot) {
	fresh.users = 1
	s.mu.Lock()
	older := fresh
	if s.latest == nil || fresh.Index >= s.latest.Index {
		older, s.latest = s.latest, fresh
	}
	s.mu.Unlock()
	s.release(older)
}

// acquire returns the latest snapshot, or nil. It stays until it is released.
func (s *snapshotStore) acquire() *snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest != nil {
		s.latest.users++
	}
	return s.latest
}

func (s *snapshotStore) release(held *snapshot) {
	if held == nil {
		return
	}
	s.mu.Lock()
	held.users--
	unused := held.users == 0
	s.mu.Unlock()
	// Renamed first, so that a crash leaves no half of a snapshot. What stays is removed at the next start.
	if doomed := s.scratch(); unused && renameDurably(held.dir, doomed) == nil {
		_ = os.RemoveAll(doomed)
	}
}

func (s *snapshotStore) scratch() string { return filepath.Join(s.dir, unfinished+rand.Text()) }

// index returns the last entry that the latest snapshot covers.
func (s *snapshotStore) index() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest == nil {
		return 0
	}
	return s.latest.Index
}

func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest == nil {
		return nil, nil
	}
	return []*raft.SnapshotMeta{s.latest.meta()}, nil
}

// Open gives the latest snapshot whatever the id, and raft goes by the description that comes with it.
func (s *snapshotStore) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	held := s.acquire()
	if held == nil {
		return nil, nil, errors.New("there is no snapshot")
	}
	archive, size, err := packFolder(held.checkpoint(), func() { s.release(held) })
	if err != nil {
		s.release(held)
		return nil, nil, err
	}
	meta := held.meta()
	meta.Size = size
	return meta, archive, nil
}

func (s *snapshotStore) Create(_ raft.SnapshotVersion, index, term uint64, c raft.Configuration, changed uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	return s.create(index, term, membershipOf(changed, c))
}

func (s *snapshotStore) create(index, term uint64, m membership) (*sink, error) {
	k := &sink{store: s, id: fmt.Sprintf("%020d-%.8s", index, rand.Text())}
	k.snapshot = snapshot{dir: s.scratch(), snapshotRecord: snapshotRecord{Format: snapshotFormat, Index: index, Term: term, Membership: m}}
	return k, os.Mkdir(k.dir, 0o700)
}

// A sink becomes a snapshot: from the archive that is written to it, or from a checkpoint that is put in its place.
type sink struct {
	snapshot
	store    *snapshotStore
	id       string
	unpacker *unpacker
}

func (k *sink) ID() string { return k.id }

func (k *sink) Write(p []byte) (int, error) {
	if k.unpacker == nil {
		k.unpacker = unpackInto(k.checkpoint())
	}
	return k.unpacker.Write(p)
}

func (k *sink) Close() (err error) {
	if k.unpacker != nil {
		err = k.unpacker.Close()
	}
	if err == nil {
		err = writeJSON(filepath.Join(k.dir, snapshotFile), k.snapshotRecord)
	}
	final := filepath.Join(k.store.dir, k.id)
	if err == nil {
		err = renameDurably(k.dir, final)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(k.dir))
	}
	k.store.offer(&snapshot{snapshotRecord: k.snapshotRecord, dir: final})
	return nil
}

func (k *sink) Cancel() error {
	if k.unpacker != nil {
		_ = k.unpacker.Close() // what it has written goes anyway
	}
	return os.RemoveAll(k.dir)
}
