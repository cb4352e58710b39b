package store_test

import (
	"context"
	"errors"
	"flag"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/sim"
	"github.com/queuegraph/qengine/queue"
)

var stride = flag.Int("stride", 7, "fail every so many-th file operation in turn; 1 tries them all")

// The process surviving is the first thing that this test asserts.
func TestAnyFileOperationMayFail(t *testing.T) {
	failures := 0
	for n, reached := 0, true; reached; n += *stride {
		disk := sim.NewDisk()
		r := open(t, disk)
		ok(t, r.publish(body(0, 3000)))
		ok(t, r.Close())

		var seen atomic.Int64
		var failed atomic.Pointer[errorfs.Op]
		lasts := n%2 == 0
		disk.SetFault(func(op errorfs.Op) error {
			if i := int(seen.Add(1)) - 1; i == n || lasts && i > n {
				failed.CompareAndSwap(nil, &op)
				return syscall.EIO
			}
			return nil
		})
		confirmed, err := workThroughEveryKindOfFile(t, disk)
		if reached = failed.Load() != nil; err != nil {
			if failures++; !errors.Is(err, engine.ErrStore) {
				t.Fatalf("after a failed %+v: %v", failed.Load(), err)
			}
		}
		r = open(t, disk.Crash(n%3*50))
		r.holds(confirmed)
		ok(t, r.Close())
	}
	if failures < 100 / *stride {
		t.Errorf("only %d runs failed", failures)
	}
}

// workThroughEveryKindOfFile recovers, starts new logs, flushes, compacts, reads and closes.
func workThroughEveryKindOfFile(t *testing.T, disk *sim.Disk) (confirmed int, err error) {
	confirmed = 1
	r, err := tryOpen(t, disk, engine.Options{CacheBytes: 1})
	if err != nil {
		return confirmed, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	for _, size := range []int{10, 150_000, 150_000, 10} {
		if err := r.publish(body(confirmed, size)); err != nil {
			return confirmed, err
		}
		if confirmed++; confirmed == 4 {
			ctx, cancel := context.WithCancel(r.ctx)
			defer cancel()
			go func() { <-r.Done(); cancel() }()
			_ = r.store.Compact(ctx) // the next publish tells of a failure
		}
	}
	_, err = r.contents("jobs")
	return confirmed, err
}

func TestFailedSyncEndsEveryWait(t *testing.T) {
	disk := sim.NewDisk()
	r := open(t, disk)
	ok(t, r.DeclareQueue(r.ctx, "full", queue.Config{Limit: 1}))
	c := r.consume(engine.ConsumerConfig{})
	unpaid := r.PublishAsync(r.ctx, "full", queue.Message{}, edge.WaitUntilPaid())
	blocked := r.PublishAsync(r.ctx, "full", queue.Message{}, edge.WaitForRoom())
	_, err := r.Stats(r.ctx)
	ok(t, err)

	disk.SetFault(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSyncData {
			return syscall.EIO
		}
		return nil
	})
	fails(t, r.publish([]byte("never confirmed")), engine.ErrStore, ".log", "input/output error")
	<-r.Done()
	_, err = c.Next(r.ctx)
	fails(t, err, engine.ErrStore)
	for _, p := range []engine.Pending{unpaid, blocked} {
		_, err = p.Wait(r.ctx)
		fails(t, err, engine.ErrStore)
	}
	fails(t, r.Err(), engine.ErrStore)
	fails(t, r.Close(), engine.ErrStore)

	disk.SetFault(nil)
	ok(t, open(t, disk).publish(nil)) // the folder is free again
}

func TestFailedManifestStopsTheEngine(t *testing.T) {
	disk := sim.NewDisk()
	r := open(t, disk)
	ok(t, r.publish(body(0, 1)))
	disk.SetFault(func(op errorfs.Op) error {
		if strings.Contains(op.Path, "MANIFEST") && sim.Writes(op) {
			return syscall.ENOSPC
		}
		return nil
	})
	fails(t, r.store.Compact(r.ctx), engine.ErrStore, "MANIFEST", "the disk is full")
	<-r.Done()
	fails(t, r.Close(), engine.ErrStore)
	open(t, disk.Crash(100)).holds(1)
}
