package store

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// retryPause keeps Pebble, which tries again at once, from spinning.
const retryPause = 100 * time.Millisecond

// A fuse is the file system as Pebble sees it. Pebble does not survive write
// errors: one in the log, in a folder's sync or late in opening ends the process
// beyond recover, and one in a flush is retried for ever. So it gets none. The
// first one fails the store, and from then on every change goes nowhere and seems
// to succeed. The folder stays as a power cut would have left it, and Pebble can be closed.
//
// The exception is a table that finds no room. That is tried again, as long
// as nobody waits for it.
type fuse struct {
	vfs.FS
	*health
	dir     string
	witness *witness
}

func newFuse(base vfs.FS, dir string, h *health) *fuse {
	return &fuse{FS: base, health: h, dir: base.PathDir(base.PathJoin(dir, "file")), witness: &witness{fs: base, dir: dir}}
}

func (f *fuse) blown() bool { return f.Err() != nil }

// guards reports whether name is the store's folder or in it. A checkpoint is not.
func (f *fuse) guards(name string) bool {
	return f.PathDir(name) == f.dir || f.PathDir(f.PathJoin(name, "file")) == f.dir
}

func syncDir(files vfs.FS, name string) error {
	dir, err := files.OpenDir(name)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

const markerPrefix = "marker.manifest."

func isMarker(name string) bool { return strings.HasPrefix(name, markerPrefix) }
func isBlob(name string) bool   { return strings.HasSuffix(name, ".blob") }
func isTable(name string) bool  { return strings.HasSuffix(name, ".sst") || isBlob(name) }

func isNoRoom(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// mayRetry reports whether err is a lack of room for a table that nobody waits for, and then pauses.
func (f *fuse) mayRetry(name string, err error) bool {
	if !isNoRoom(err) || !isTable(name) || f.waiters.Load() > 0 {
		return false
	}
	f.noisy.Do(func() { f.logger.Warn("the store has no room to rewrite its files, and keeps trying", "file", name) })
	f.pause(retryPause)
	return !f.blown()
}

// absorb fails the store for an error in changing the named file, and returns what Pebble gets instead.
func (f *fuse) absorb(name string, err error) error {
	if isNoRoom(err) {
		f.fail(fmt.Errorf("the disk is full: free some space, and start the engine again: writing %s: %w", f.PathBase(name), err))
	} else if err != nil {
		f.fail(fmt.Errorf("writing %s: %w", f.PathBase(name), err))
	}
	return nil
}

// hasRoom returns ENOSPC unless so many bytes are free.
func (f *fuse) hasRoom(bytes uint64) error {
	if usage, err := f.GetDiskUsage(f.dir); err == nil && usage.AvailBytes < bytes {
		return syscall.ENOSPC
	}
	return nil
}

func (f *fuse) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.create(name, category, func() (vfs.File, error) {
		// Pebble syncs the folder only after the marker, which a power cut could keep without its manifest.
		if isMarker(f.PathBase(name)) {
			if err := syncDir(f.FS, f.PathDir(name)); err != nil {
				return nil, err
			}
		}
		return f.FS.Create(name, category)
	})
}

func (f *fuse) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.create(name, category, func() (vfs.File, error) {
		if err := f.witness.forget(f.PathBase(old)); err != nil {
			return nil, err
		}
		file, err := f.FS.ReuseForWrite(old, name, category)
		if errors.Is(err, fs.ErrNotExist) { // its space was reclaimed
			return f.FS.Create(name, category)
		}
		return file, err
	})
}

func (f *fuse) OpenDir(name string) (vfs.File, error) {
	return f.create(name, "", func() (vfs.File, error) { return f.FS.OpenDir(name) })
}

func (f *fuse) create(name string, category vfs.DiskWriteCategory, open func() (vfs.File, error)) (vfs.File, error) {
	if !f.guards(name) {
		return open()
	}
	compacts := isTable(name) && category != "pebble-memtable-flush"
	file := &fusedFile{File: nowhere{}, fuse: f, name: name, yields: compacts && !isBlob(name)}
	if f.blown() {
		if compacts { // it is of no use now, and may be long
			return nil, f.Err()
		}
		return file, nil
	}
	// Pebble panics on an error in finishing a blob file, so one can yield only before it begins.
	if compacts && isBlob(name) && f.mayRetry(name, f.hasRoom(2*logRoom)) {
		return nil, syscall.ENOSPC
	}
	opened, err := open()
	switch {
	case f.mayRetry(name, err):
		return nil, err
	case err != nil:
		return file, f.absorb(name, err)
	}
	file.File, file.log = opened, f.witness.begin(f.PathBase(name))
	return file, nil
}

func (f *fuse) Remove(name string) error {
	if !f.guards(name) {
		return f.FS.Remove(name)
	}
	if f.blown() {
		return nil
	}
	if err := f.witness.forget(f.PathBase(name)); err != nil {
		return f.absorb(witnessName, err)
	}
	err := f.FS.Remove(name)
	if !strings.HasPrefix(f.PathBase(name), "marker.") || errors.Is(err, fs.ErrNotExist) {
		return err // Pebble only logs that an old file stays
	}
	return f.absorb(name, err)
}

func (f *fuse) Rename(old, name string) error {
	if !f.guards(name) {
		return f.FS.Rename(old, name)
	}
	if f.blown() {
		return nil
	}
	return f.absorb(name, f.FS.Rename(old, name))
}

// List is the last thing that can fail in opening.
func (f *fuse) List(dir string) ([]string, error) {
	names, err := f.FS.List(dir)
	if err != nil && f.guards(dir) {
		f.fail(err)
		return nil, nil
	}
	return names, err
}

func (f *fuse) Unwrap() vfs.FS { return f.FS }
