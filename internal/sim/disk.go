package sim

import (
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A Disk is a file system in memory that can fail and lose power.
type Disk struct {
	vfs.FS
	memory   *vfs.MemFS
	capacity atomic.Int64

	mu    sync.Mutex
	fault func(errorfs.Op) error
	tear  *tear
	// remains is what the disk held when its power was cut.
	remains *vfs.MemFS
}

// A tear is the fate of the next commit: mangle says what reaches the log, and its sync returns err.
type tear struct {
	mangle  func(written []byte) []byte
	err     error
	written []byte
}

const plenty = 1 << 40

// NewDisk returns an empty disk with plenty of room.
func NewDisk() *Disk { return diskOn(vfs.NewCrashableMem()) }

// NewPoweredDisk returns a disk that never loses power, and is therefore much faster with large files.
func NewPoweredDisk() *Disk { return diskOn(vfs.NewMem()) }

func diskOn(memory *vfs.MemFS) *Disk {
	d := &Disk{memory: memory}
	d.FS = errorfs.Wrap(tearingFS{memory, d}, errorfs.InjectorFunc(d.inject))
	d.capacity.Store(plenty)
	return d
}

// SetCapacity sets the size that the disk reports. It refuses no write.
func (d *Disk) SetCapacity(bytes int64) { d.capacity.Store(bytes) }

// GetDiskUsage counts the files in dir against the capacity.
func (d *Disk) GetDiskUsage(dir string) (vfs.DiskUsage, error) {
	names, err := d.memory.List(dir)
	capacity, used := d.capacity.Load(), int64(0)
	for _, name := range names {
		if info, err := d.memory.Stat(d.PathJoin(dir, name)); err == nil {
			used += info.Size()
		}
	}
	return vfs.DiskUsage{AvailBytes: uint64(max(0, capacity-used)), TotalBytes: uint64(capacity), UsedBytes: uint64(used)}, err
}

// SetFault has every later operation return what fault returns for it, unless that is nil.
// The calls of fault are one at a time.
func (d *Disk) SetFault(fault func(errorfs.Op) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = fault
}

func (d *Disk) inject(op errorfs.Op) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.remains != nil && Writes(op):
		return syscall.EIO
	case d.fault != nil:
		return d.fault(op)
	}
	return nil
}

// Writes reports whether op changes the disk.
func Writes(op errorfs.Op) bool {
	return op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose
}

// CutPowerAfter lets so many more changes through. Of what was not synced by then, keep percent survive.
func (d *Disk) CutPowerAfter(changes, keep int) {
	d.SetFault(func(op errorfs.Op) error {
		if !Writes(op) {
			return nil
		}
		if changes--; changes >= 0 {
			return nil
		}
		d.cutPower(keep)
		return syscall.EIO
	})
}

func (d *Disk) cutPower(keep int) {
	if d.remains == nil {
		// Pebble draws in the order of a map, so no seed would make this repeatable.
		d.remains = d.memory.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: keep, RNG: rand.New(rand.NewPCG(rand.Uint64(), 0))})
	}
}

// Crash cuts the power, unless that has happened, and returns the disk as the
// next boot finds it. Of what was not synced, keep percent survive: 100 is kill -9.
func (d *Disk) Crash(keep int) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutPower(keep)
	next := diskOn(d.remains)
	next.SetCapacity(d.capacity.Load())
	return next
}

func (d *Disk) tearNextCommit(t *tear) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tear = t
}

type tearingFS struct {
	vfs.FS
	disk *Disk
}

func (fs tearingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := fs.FS.Create(name, category)
	return fs.wrap(name, f), err
}

func (fs tearingFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := fs.FS.ReuseForWrite(old, name, category)
	return fs.wrap(name, f), err
}

func (fs tearingFS) wrap(name string, f vfs.File) vfs.File {
	if f == nil || !strings.HasSuffix(name, ".log") {
		return f
	}
	return tearingLog{f, fs.disk}
}

type tearingLog struct {
	vfs.File
	disk *Disk
}

func (f tearingLog) Write(p []byte) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if t := f.disk.tear; t != nil {
		t.written = append(t.written, p...)
		return len(p), nil
	}
	return f.File.Write(p)
}

func (f tearingLog) SyncData() error { return f.Sync() }

func (f tearingLog) Sync() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	t := f.disk.tear
	if t == nil {
		return f.File.Sync()
	}
	f.disk.tear = nil
	if _, err := f.File.Write(t.mangle(t.written)); err != nil {
		return err
	}
	if err := f.File.Sync(); err != nil {
		return err
	}
	return t.err
}
