package engine

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/backup"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
)

// backupPartBytes is about how much of a backup is in memory at a time.
const backupPartBytes = 1 << 20

// Backup writes a copy of the engine as it is at one moment to w, for [Restore]:
// the graph, the books, and every message but those of memory queues. It holds
// whatever was confirmed before the call.
//
// The engine goes on meanwhile, but frees no disk space until Backup returns.
// Closing the engine ends it with ErrClosed. It neither syncs nor closes w.
func (e *Engine) Backup(ctx context.Context, w io.Writer) (graph.BackupInfo, error) {
	if err := ctx.Err(); err != nil {
		return graph.BackupInfo{}, err
	}
	source, info, err := e.freeze()
	if err != nil {
		return graph.BackupInfo{}, err
	}
	defer source.release()
	var part bytes.Buffer
	out := backup.NewWriter(&part, backup.Header{BackupInfo: info, StoreFormat: store.FormatVersion})
	for from := []byte{0}; from != nil; {
		if from, err = source.copyPart(from, out, &part); err == nil && from == nil {
			info.Bytes, err = out.Finish()
		}
		if err := cmp.Or(ctx.Err(), e.Err(), err); err != nil {
			return graph.BackupInfo{}, err
		}
		if _, err := part.WriteTo(w); err != nil {
			return graph.BackupInfo{}, fmt.Errorf("writing the backup: %w", err)
		}
	}
	return info, nil
}

// A frozen is a snapshot that lets go of the store when the engine stops, so
// that a writer which blocks does not hold up Close.
type frozen struct {
	mu       sync.Mutex
	snapshot *store.Snapshot
	released chan struct{}
}

func (e *Engine) freeze() (*frozen, graph.BackupInfo, error) {
	d, f := e.driver, &frozen{released: make(chan struct{})}
	var info graph.BackupInfo
	err := e.doUncancelled(func(c *core.Core) error {
		info = describeBackup(c.Stats())
		c.Book()
		d.afterFlush = append(d.afterFlush, func() {
			f.snapshot = new(d.store.Snapshot())
			d.readers.Go(func() { f.closeAfter(d.stopped) })
		})
		return nil
	})
	if err != nil {
		f.release()
	}
	return f, info, err
}

func describeBackup(stats graph.Stats) graph.BackupInfo {
	info := graph.BackupInfo{EngineID: stats.EngineID, Time: stats.Time, Queues: len(stats.Queues), Messages: stats.Totals.Held}
	for _, q := range stats.Queues {
		if q.Config.Memory {
			info.Messages -= q.Waiting + q.Outstanding - q.Borrowed
		}
	}
	return info
}

func (f *frozen) release() { close(f.released) }

func (f *frozen) closeAfter(stopped <-chan struct{}) {
	select {
	case <-f.released:
	case <-stopped:
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	_ = f.snapshot.Close() // it only gives its place back
	f.snapshot = nil
}

// copyPart puts keys from the given one on until part is full, and returns the next key, or nil after the last.
func (f *frozen) copyPart(from []byte, out *backup.Writer, part *bytes.Buffer) (next []byte, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.snapshot == nil {
		return nil, ErrClosed
	}
	if err := f.snapshot.Scan(from, nil, func(key, value []byte) bool {
		if part.Len() >= backupPartBytes {
			next = bytes.Clone(key)
		} else if store.BelongsInBackup(key) {
			_ = out.Put(key, value) // a buffer takes everything
		}
		return next == nil
	}); err != nil {
		return nil, ErrStore.Withf("the store failed: %v", err)
	}
	return next, nil
}
