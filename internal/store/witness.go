package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/queue"
)

const (
	witnessName = "SYNCED"
	// witnessBytes is one sector, which a disk writes whole.
	witnessBytes = 512
	mostExtents  = 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A witness notes, in a file of its own, how much of each write-ahead log and
// manifest has been synced, with a checksum. Pebble takes damage near the end of
// a log, or anywhere in a manifest, for a torn write, and silently drops what
// follows. The witness tells the two apart.
//
// It is written after each sync, but is itself synced only when files come and
// go, and on closing. After a power cut it may therefore know less, and never more, than is true.
type witness struct {
	fs  vfs.FS
	dir string

	mu      sync.Mutex
	file    vfs.File
	extents []extent
	buffer  []byte
}

// An extent is the beginning of a file.
type extent struct {
	name     string
	length   uint64
	checksum uint32
}

func (e *extent) add(p []byte) {
	if e != nil {
		e.length, e.checksum = e.length+uint64(len(p)), crc32.Update(e.checksum, castagnoli, p)
	}
}

func isManifest(name string) bool { return strings.HasPrefix(name, "MANIFEST-") }

// isLog tells a write-ahead log from any other log that a user may keep in the folder.
func isLog(name string) bool {
	number, found := strings.CutSuffix(name, ".log")
	return found && len(number) >= 6 && strings.Trim(number, "0123456789") == ""
}

// begin returns the extent of a new file, or nil if it is of no interest.
func (w *witness) begin(name string) *extent {
	if !isManifest(name) && !isLog(name) {
		return nil
	}
	return &extent{name: name}
}

// forget must come before a file is removed, or it would be missed.
func (w *witness) forget(name string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.IndexFunc(w.extents, func(e extent) bool { return e.name == name })
	if i < 0 {
		return nil
	}
	w.extents = slices.Delete(w.extents, i, i+1)
	return w.write(true)
}

// record notes that e has been synced.
func (w *witness) record(e *extent) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	// The latest comes last, and only one manifest is ever read.
	w.extents = append(slices.DeleteFunc(w.extents, func(old extent) bool {
		return old.name == e.name || isManifest(old.name) && isManifest(e.name)
	}), *e)
	if len(w.extents) > mostExtents {
		oldest := slices.IndexFunc(w.extents, func(e extent) bool { return isLog(e.name) })
		w.extents = slices.Delete(w.extents, oldest, oldest+1)
		return w.write(true)
	}
	return w.write(isManifest(e.name))
}

func (w *witness) write(sync bool) (err error) {
	if w.file == nil {
		if w.file, err = w.fs.OpenReadWrite(w.fs.PathJoin(w.dir, witnessName), vfs.WriteCategoryUnspecified); err != nil {
			w.file = nil
			return err
		}
	}
	w.buffer = appendExtents(w.buffer[:0], w.extents)
	if _, err := w.file.WriteAt(w.buffer, 0); err != nil || !sync {
		return err
	}
	return w.file.Sync()
}

func (w *witness) close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file == nil {
		return nil
	}
	return errors.Join(w.file.Sync(), w.file.Close())
}

// The file is each extent's name after its length in one byte, its length and its
// checksum, then zeros, and in the last four bytes a checksum of all before.
func appendExtents(buf []byte, extents []extent) []byte {
	for _, e := range extents {
		buf = append(append(buf, byte(len(e.name))), e.name...)
		buf = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint64(buf, e.length), e.checksum)
	}
	buf = append(buf, make([]byte, witnessBytes-4-len(buf))...)
	return binary.LittleEndian.AppendUint32(buf, crc32.Checksum(buf, castagnoli))
}

// parseExtents returns nothing for a file that is damaged itself.
func parseExtents(data []byte) (extents []extent) {
	if len(data) != witnessBytes || crc32.Checksum(data[:witnessBytes-4], castagnoli) != binary.LittleEndian.Uint32(data[witnessBytes-4:]) {
		return nil
	}
	for data = data[:witnessBytes-4]; len(data) > 0 && data[0] != 0 && len(data) >= 13+int(data[0]); data = data[13+int(data[0]):] {
		name, numbers := data[1:1+int(data[0])], data[1+int(data[0]):]
		extents = append(extents, extent{string(name), binary.LittleEndian.Uint64(numbers), binary.LittleEndian.Uint32(numbers[8:])})
	}
	return extents
}

// check compares the folder with what was last noted of it. After an error it has changed nothing.
func (w *witness) check() error {
	file, err := w.fs.Open(w.fs.PathJoin(w.dir, witnessName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, witnessBytes+1))
	if err != nil {
		return err
	}
	names, err := w.fs.List(w.dir)
	if err != nil {
		return err
	}
	for _, e := range parseExtents(data) {
		switch {
		case slices.Contains(names, e.name):
			if err := w.checkExtent(e); err != nil {
				return err
			}
			w.extents = append(w.extents, e)
		case isLog(e.name):
			return w.damaged(e.name, "missing")
		}
	}
	// A manifest may be noted and yet lost with its folder's entry. Pebble may then use its name again.
	return w.write(true)
}

func (w *witness) checkExtent(e extent) error {
	file, err := w.fs.Open(w.fs.PathJoin(w.dir, e.name))
	if err != nil {
		return err
	}
	defer file.Close()
	sum := crc32.New(castagnoli)
	length, err := io.Copy(sum, io.LimitReader(file, int64(e.length)))
	if err == nil && (uint64(length) != e.length || sum.Sum32() != e.checksum) {
		return w.damaged(e.name, "corrupt")
	}
	return err
}

func (w *witness) damaged(name, how string) error {
	return queue.ErrStore.Withf("the file %s is %s, and held confirmed data: restore a backup. To go on with what can still be read instead, copy the folder and then delete %s in it",
		w.fs.PathJoin(w.dir, name), how, witnessName)
}
