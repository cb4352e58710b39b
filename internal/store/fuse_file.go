package store

import (
	"io/fs"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// logRoom is the free space that compactions leave to the write-ahead log.
const logRoom = 32 << 20

// A fusedFile is a file or folder that Pebble changes through a fuse.
type fusedFile struct {
	vfs.File
	fuse *fuse
	name string
	log  *extent // unless the witness has no interest in it
	// yields is set for the output of a compaction, which gives up rather than take the disk's last room.
	yields    bool
	unchecked int // bytes since that was last seen to
}

func (f *fusedFile) Write(p []byte) (int, error) {
	if f.fuse.blown() {
		return len(p), nil
	}
	f.log.add(p)
	if f.unchecked += len(p); f.yields && f.unchecked >= logRoom/16 {
		if f.unchecked = 0; f.fuse.mayRetry(f.name, f.fuse.hasRoom(logRoom)) {
			return 0, syscall.ENOSPC
		}
	}
	for rest := p; ; {
		n, err := f.File.Write(rest)
		switch rest = rest[max(n, 0):]; {
		case !f.fuse.mayRetry(f.name, err):
			return len(p), f.fuse.absorb(f.name, err)
		case f.yields:
			return len(p) - len(rest), err
		}
	}
}

func (f *fusedFile) Sync() error     { return f.sync(f.File.Sync) }
func (f *fusedFile) SyncData() error { return f.sync(f.File.SyncData) }

func (f *fusedFile) sync(sync func() error) error {
	if f.fuse.blown() {
		return nil
	}
	err := sync()
	if err == nil && f.log != nil {
		err = f.fuse.witness.record(f.log)
	}
	return f.fuse.absorb(f.name, err)
}

func (f *fusedFile) SyncTo(length int64) (fullSync bool, err error) {
	if f.fuse.blown() {
		return false, nil
	}
	fullSync, err = f.File.SyncTo(length)
	return fullSync, f.fuse.absorb(f.name, err)
}

// Stat is part of starting a log in a file that is used again.
func (f *fusedFile) Stat() (vfs.FileInfo, error) {
	info, err := f.File.Stat()
	if err != nil {
		f.fuse.fail(err)
		return emptyFile{}, nil
	}
	return info, nil
}

type emptyFile struct{ vfs.FileInfo }

func (emptyFile) Size() int64 { return 0 }

func (f *fusedFile) Close() error { return f.fuse.absorb(f.name, f.File.Close()) }

// nowhere stands for a file that was made after the store had failed.
type nowhere struct{}

func (nowhere) Close() error                           { return nil }
func (nowhere) Read([]byte) (int, error)               { return 0, fs.ErrClosed }
func (nowhere) ReadAt([]byte, int64) (int, error)      { return 0, fs.ErrClosed }
func (nowhere) Write(p []byte) (int, error)            { return len(p), nil }
func (nowhere) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (nowhere) Preallocate(_, _ int64) error           { return nil }
func (nowhere) Stat() (vfs.FileInfo, error)            { return nil, fs.ErrClosed }
func (nowhere) Sync() error                            { return nil }
func (nowhere) SyncTo(int64) (bool, error)             { return false, nil }
func (nowhere) SyncData() error                        { return nil }
func (nowhere) Prefetch(_, _ int64) error              { return nil }
func (nowhere) Fd() uintptr                            { return vfs.InvalidFd }
