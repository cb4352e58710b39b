package cluster

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/internal/store"
)

var silent = slog.New(slog.DiscardHandler)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newMachine(t *testing.T) *machine {
	dir := t.TempDir()
	snapshots, err := openSnapshots(filepath.Join(dir, snapFolder))
	check(t, err)
	m := &machine{dir: filepath.Join(dir, stateFolder), snapshots: snapshots, logger: silent, fail: func(error) {}, changed: func(membership) {}}
	check(t, m.rebuild())
	t.Cleanup(func() { check(t, m.close()) })
	return m
}

func noteEntry(index, engineTerm, logTerm uint64, note string) *raft.Log {
	return &raft.Log{Index: index, Term: logTerm, Data: encodeCommand(engineTerm, store.NoteBatch([]byte(note)))}
}

func (m *machine) expectNote(t *testing.T, want string) {
	t.Helper()
	if got, err := m.replica.Note(); err != nil || string(got) != want {
		t.Fatalf("the replica has %.20q (%v), want %.20q", got, err, want)
	}
}

func TestTheWorkOfAnEarlierTermIsVoid(t *testing.T) {
	m := newMachine(t)
	kept := m.Apply(noteEntry(1, 2, 2, "current"))
	if void, _ := m.Apply(noteEntry(2, 2, 4, "stale")).(error); kept != nil || !errors.Is(void, errVoid) {
		t.Fatalf("got %v and %v", kept, void)
	}
	m.expectNote(t, "current")
}

func TestACommandOfANewerFormatStopsTheMachine(t *testing.T) {
	m, newer := newMachine(t), noteEntry(1, 2, 2, "unknown")
	var failure error
	m.fail = func(err error) { failure = errors.Join(failure, err) }
	newer.Data[0]++
	m.Apply(newer)
	m.Apply(noteEntry(2, 2, 2, "after the gap"))
	if m.expectNote(t, ""); failure == nil || !strings.Contains(failure.Error(), "use a newer qengine") {
		t.Fatalf("got %v", failure)
	}
}

// These bytes are on users' disks. To change them, raise the format's version and go on reading these.
func TestTheStoredBytesOfVersion1(t *testing.T) {
	const record = "0100" + "0000000000000002" + "01" + "0000000000000002" + "000000000000000001000000" + "010152026869"
	log, err := openLog(t.TempDir(), silent)
	check(t, err)
	defer log.db.Close()
	check(t, log.StoreLog(noteEntry(7, 2, 2, "hi")))
	if stored, _ := log.db.Get([]byte("l\x00\x00\x00\x00\x00\x00\x00\x07")); hex.EncodeToString(stored) != record {
		t.Errorf("the record is %x, want %s", stored, record)
	}

	const members = `{"index": 5, "members": [{"name": "a", "id": "I", "address": "h:1", "voter": true}]}`
	want := membership{5, []member{{"a", "I", "h:1", true}}}
	dir := t.TempDir()
	write := func(name, text string) {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	write("cluster.json", `{"format": 1, "node": "a", "id": "I", "cluster": "C", "peers": ["h:1"], "membership": `+members+`, "seeded": true}`)
	if id, err := readIdentity(dir); err != nil || !reflect.DeepEqual(id, identity{1, "a", "I", "C", []string{"h:1"}, want, true}) {
		t.Errorf("the identity is %+v, %v", id, err)
	}
	write("snapshots/9/snapshot.json", `{"format": 1, "index": 9, "term": 2, "membership": `+members+`}`)
	if s, err := openSnapshots(filepath.Join(dir, "snapshots")); err != nil || !reflect.DeepEqual(s.latest.snapshotRecord, snapshotRecord{1, 9, 2, want}) {
		t.Errorf("the snapshots are %+v, %v", s, err)
	}
	if s := want.Members[0].server(); s.ID != "a/I" || s.Address != "I@h:1" {
		t.Errorf("raft knows the member as %+v", s)
	}

	write("cluster.json", `{"format": 2, "id": 7}`)
	write("snapshots/9/snapshot.json", `{"format": 2}`)
	_, identityErr := readIdentity(dir)
	_, snapshotErr := openSnapshots(filepath.Join(dir, "snapshots"))
	for _, err := range []error{identityErr, snapshotErr} {
		if err == nil || !strings.Contains(err.Error(), "format version 2") {
			t.Errorf("a newer format got %v", err)
		}
	}
}

func (l *logStore) expectSpan(t *testing.T, first, last uint64) {
	t.Helper()
	gotFirst, _ := l.FirstIndex()
	if gotLast, _ := l.LastIndex(); gotFirst != first || gotLast != last {
		t.Fatalf("the log has %d to %d, want %d to %d", gotFirst, gotLast, first, last)
	}
}

func TestTheLogKeepsItsEndsAndSizesAcrossARestart(t *testing.T) {
	dir := t.TempDir()
	log, err := openLog(dir, silent)
	check(t, err)
	log.expectSpan(t, 0, 0)
	for index := range uint64(10) {
		check(t, log.StoreLog(&raft.Log{Index: 5 + index, Term: 1, Data: make([]byte, 4096-recordHeadBytes)}))
	}
	if log.StoreLog(&raft.Log{Index: 16}) == nil {
		t.Fatal("the log took an entry after a gap")
	}
	check(t, errors.Join(log.DeleteRange(5, 6), log.DeleteRange(13, 14), log.SetUint64([]byte("term"), 3)))
	for range 2 {
		log.expectSpan(t, 7, 12)
		term, _ := log.GetUint64([]byte("term"))
		if bytes, entries := log.bytesAfter(9), log.entriesIn(2*4096); bytes != 3*4096 || entries != 2 || term != 3 {
			t.Fatalf("got %d bytes, %d entries and term %d", bytes, entries, term)
		}
		if err := log.GetLog(13, new(raft.Log)); !errors.Is(err, raft.ErrLogNotFound) {
			t.Fatalf("a deleted entry got %v", err)
		}
		check(t, log.db.Close())
		log, err = openLog(dir, silent)
		check(t, err)
	}
	defer log.db.Close()

	if log.follow(&raft.SnapshotMeta{Index: 3, Term: 1}) == nil {
		t.Fatal("entries are missing between the snapshot and the log")
	}
	check(t, errors.Join(log.follow(&raft.SnapshotMeta{Index: 6, Term: 1}), log.follow(&raft.SnapshotMeta{Index: 9, Term: 1})))
	log.expectSpan(t, 7, 12)
	check(t, log.follow(&raft.SnapshotMeta{Index: 9, Term: 2})) // installed just before a crash
	log.expectSpan(t, 0, 0)
}

func (m *machine) takeSnapshot(t *testing.T, index uint64) {
	t.Helper()
	c, err := m.Snapshot()
	check(t, err)
	defer c.Release()
	k, err := m.snapshots.create(index, 1, membership{})
	check(t, err)
	check(t, errors.Join(c.Persist(k), k.Close()))
}

func TestASnapshotLinksItsFilesAndTravelsWholeOrNotAtAll(t *testing.T) {
	leader, follower, large := newMachine(t), newMachine(t), strings.Repeat("note", 10_000)
	leader.Apply(noteEntry(1, 1, 1, large))
	leader.takeSnapshot(t, 1)
	tables, _ := filepath.Glob(filepath.Join(leader.snapshots.latest.checkpoint(), "*.sst"))
	inSnapshot, err := os.Stat(tables[0])
	check(t, err)
	if inStore, err := os.Stat(filepath.Join(leader.dir, inSnapshot.Name())); err != nil || !os.SameFile(inStore, inSnapshot) {
		t.Fatalf("the snapshot has a copy of %s (%v)", inSnapshot.Name(), err)
	}

	meta, r, err := leader.snapshots.Open("")
	check(t, err)
	leader.Apply(noteEntry(2, 1, 1, "later"))
	leader.takeSnapshot(t, 2) // while the first is being read
	archive, err := io.ReadAll(r)
	if check(t, errors.Join(err, r.Close())); int64(len(archive)) != meta.Size {
		t.Fatalf("the archive has %d bytes, and was announced with %d", len(archive), meta.Size)
	}
	receive := func(archive []byte) error {
		k, err := follower.snapshots.create(meta.Index, meta.Term, membership{})
		check(t, err)
		_, err = io.Copy(k, bytes.NewReader(archive))
		return errors.Join(err, k.Close())
	}
	for _, size := range []int{tarBlock, len(archive) / 2, len(archive) - 2*tarBlock} {
		if receive(archive[:size]) == nil {
			t.Fatalf("%d bytes of %d passed for a snapshot", size, len(archive))
		}
	}
	check(t, receive(archive))
	check(t, follower.Restore(nil))
	follower.expectNote(t, large)
	for _, m := range []*machine{leader, follower} {
		if kept, _ := os.ReadDir(m.snapshots.dir); len(kept) != 1 {
			t.Errorf("the snapshots' folder has %v", kept)
		}
	}
}
