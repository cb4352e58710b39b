package store_test

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"maps"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/sim"
	"github.com/queuegraph/qengine/internal/store"
)

var flips = flag.Int("flips", 8, "how many bytes of each file to flip in turn")

const stored = 30

// damageable returns the files of a killed engine, with messages in tables, blob files and the log.
func damageable(t *testing.T) map[string][]byte {
	disk := sim.NewDisk()
	r := open(t, disk)
	for i := range stored {
		ok(t, r.publish(body(i, []int{100, 3000}[i%2])))
		if i == 9 || i == 19 {
			ok(t, r.store.Compact(r.ctx))
		}
	}
	disk, files := disk.Crash(100), map[string][]byte{}
	names, err := disk.List(dir)
	ok(t, err)
	for _, name := range names {
		file, err := disk.Open(disk.PathJoin(dir, name))
		ok(t, err)
		files[name], err = io.ReadAll(file)
		ok(t, errors.Join(err, file.Close()))
	}
	return files
}

// diskWith holds files, but content in place of the named one. nil leaves that out.
func diskWith(t *testing.T, files map[string][]byte, changed string, content []byte) vfs.FS {
	disk := vfs.NewMem()
	ok(t, disk.MkdirAll(dir, 0o700))
	for name, data := range files {
		if name == changed {
			if data = content; data == nil {
				continue
			}
		}
		file, err := disk.Create(disk.PathJoin(dir, name), vfs.WriteCategoryUnspecified)
		ok(t, err)
		_, err = file.Write(data)
		ok(t, errors.Join(err, file.Close()))
	}
	return disk
}

// readAll reports whether the damage was noticed. If it was not, every message must be there.
func readAll(t *testing.T, disk vfs.FS, damage string) (noticed bool) {
	t.Helper()
	r, err := tryOpen(t, disk, engine.Options{})
	var bodies []string
	if err == nil {
		defer r.Close()
		bodies, err = r.contents("jobs")
	}
	if errors.Is(err, engine.ErrStore) {
		return true
	} else if err != nil {
		t.Fatalf("with %s: %v", damage, err)
	}
	for i := range stored {
		if len(bodies) != stored || bodies[i] != strconv.Itoa(i) {
			t.Fatalf("with %s, there is no error and the queue holds %.300q", damage, bodies)
		}
	}
	return false
}

func TestFlippedByteIsAnErrorNeverAShorterQueue(t *testing.T) {
	files, noticed := damageable(t), map[string]int{}
	for name, data := range files {
		for i := 0; i < *flips && len(data) > 0; i++ {
			at, flipped := i*(len(data)-1)/(*flips-1), bytes.Clone(data)
			flipped[at] ^= 1 << (i % 8)
			if readAll(t, diskWith(t, files, name, flipped), "byte "+strconv.Itoa(at)+" of "+name+" flipped") {
				noticed[strings.Trim(name, "-.0123456789")]++
			}
		}
	}
	for _, kind := range []string{"sst", "blob", "log", "MANIFEST"} {
		if noticed[kind] < *flips/2 {
			t.Errorf("only %d flips in a %s were errors, so the test misses its mark", noticed[kind], kind)
		}
	}
}

func TestMissingOrCutFileIsAnErrorNeverAShorterQueue(t *testing.T) {
	files := damageable(t)
	for name, data := range files {
		readAll(t, diskWith(t, files, name, nil), name+" missing")
		readAll(t, diskWith(t, files, name, data[:len(data)/2]), name+" cut")
	}
}

func TestMissingMarkerDeletesNoTable(t *testing.T) {
	files := damageable(t)
	maps.DeleteFunc(files, func(name string, _ []byte) bool { return strings.HasPrefix(name, "marker.") })
	disk := diskWith(t, files, "", nil)
	_, err := tryOpen(t, disk, engine.Options{})
	fails(t, err, engine.ErrStore, "marker.manifest", "missing")
	if names, err := disk.List(dir); err != nil || len(names) != len(files) {
		t.Errorf("of %d files, %v are left: %v", len(files), names, err)
	}
}

func TestReclaimingLeavesAUsersLogAlone(t *testing.T) {
	disk := diskWith(t, map[string][]byte{"qengine.log": nil}, "", nil)
	r := open(t, disk)
	ok(t, r.store.Compact(r.ctx))
	_, err := disk.Stat(disk.PathJoin(dir, "qengine.log"))
	ok(t, err)
}

func TestDamagedLogStaysAsItIsUntilTheOperatorGivesItUp(t *testing.T) {
	files, log := damageable(t), ""
	for name := range files {
		if strings.HasSuffix(name, ".log") {
			log = max(log, name)
		}
	}
	flipped := bytes.Clone(files[log])
	flipped[bytes.Index(flipped, body(25, 3000))] ^= 1
	disk := diskWith(t, files, log, flipped)
	for range 2 {
		_, err := tryOpen(t, disk, engine.Options{})
		fails(t, err, engine.ErrStore, log, "corrupt", "restore a backup", "delete SYNCED")
	}
	ok(t, disk.Remove(disk.PathJoin(dir, "SYNCED")))
	open(t, disk).holds(25)
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	disk := vfs.NewMem()
	s, err := store.Open(dir, store.Options{FS: disk})
	ok(t, err)
	newer := strconv.Itoa(store.FormatVersion + 1)
	ok(t, errors.Join(s.Set([]byte("F"), []byte(newer)), s.Commit()(), s.Close()))
	_, err = tryOpen(t, disk, engine.Options{})
	fails(t, err, engine.ErrStore, "format version "+newer, "use a newer qengine")
}

func TestFoldersThatAreNotOursAreRefused(t *testing.T) {
	for mark, words := range map[string]string{"cluster.json": "node of a cluster", "RESTORING": "has not finished"} {
		_, err := tryOpen(t, diskWith(t, map[string][]byte{mark: nil}, "", nil), engine.Options{})
		fails(t, err, engine.ErrStore, words)
	}
	disk := vfs.NewMem()
	db, err := pebble.Open(dir, &pebble.Options{FS: disk, Logger: silent{}})
	ok(t, err)
	ok(t, errors.Join(db.Set([]byte("theirs"), nil, pebble.Sync), db.Close()))
	_, err = tryOpen(t, disk, engine.Options{})
	fails(t, err, engine.ErrStore, "not qengine's")
}

type silent struct{ pebble.Logger }

func (silent) Infof(string, ...any) {}

func TestFolderInUseIsLocked(t *testing.T) {
	folder := t.TempDir()
	e, err := engine.Open(folder, engine.Options{})
	ok(t, err)
	defer e.Close()
	_, err = engine.Open(folder, engine.Options{})
	fails(t, err, engine.ErrLocked)
}
