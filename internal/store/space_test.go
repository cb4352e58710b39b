package store_test

import (
	"errors"
	"flag"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/sim"
	"github.com/queuegraph/qengine/queue"
)

var passing = flag.Int("passing", 50_000, "how many messages pass an unpaid one")

func TestDiskFills(t *testing.T) {
	disk := sim.NewPoweredDisk()
	disk.SetCapacity(12 << 20)
	fillAndRecover(open(t, disk, engine.Options{MinFreeBytes: 8 << 20}))
}

// fillAndRecover publishes until the disk is nearly full, consumes, and demands that publishing works again.
func fillAndRecover(r *rig) {
	t, count := r.t, 0
	ok(t, r.DeclareQueue(r.ctx, "volatile", queue.Config{Memory: true}))
	var err error
	for ; err == nil; count++ {
		err = r.publish(body(count, 200_000))
	}
	fails(t, err, engine.ErrDiskFull, "free some space")
	_, err = r.Publish(r.ctx, "volatile", queue.Message{})
	ok(t, err)
	if stats, err := r.Stats(r.ctx); err != nil || !stats.DiskFull || stats.Queues["jobs"].Refused["disk-full"] != 1 {
		t.Fatalf("stats do not tell of the refusal: %+v, %v", stats.Queues["jobs"], err)
	}
	r.holds(count - 1)
	r.ack(count - 1)
	// Half of what fitted before fits again, so the space itself is back.
	for i := range count / 2 {
		r.eventually("a publish was accepted", func() bool {
			if err = r.publish(body(i, 200_000)); !errors.Is(err, engine.ErrDiskFull) {
				ok(t, err)
			}
			return err == nil
		})
	}
	r.holds(count / 2)
}

func refuseTables(disk *sim.Disk) (refusals *atomic.Int64) {
	refusals = new(atomic.Int64)
	disk.SetFault(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWrite && (strings.HasSuffix(op.Path, ".sst") || strings.HasSuffix(op.Path, ".blob")) {
			refusals.Add(1)
			return syscall.ENOSPC
		}
		return nil
	})
	return refusals
}

func TestFlushWithoutRoomIsTriedAgain(t *testing.T) {
	disk := sim.NewDisk()
	r := open(t, disk)
	ok(t, r.publish(body(0, 3000)))
	refusals, compacted := refuseTables(disk), make(chan error)
	go func() { compacted <- r.store.Compact(r.ctx) }()
	r.eventually("the flush was tried again", func() bool { return refusals.Load() > 2 })
	ok(t, r.publish(body(1, 3000)))
	disk.SetFault(nil)
	ok(t, <-compacted)
	r, _ = r.crash(disk, 0)
	r.holds(2)
}

func TestCompactionLeavesTheLastRoomToTheLog(t *testing.T) {
	disk := sim.NewPoweredDisk()
	r, count := open(t, disk, engine.Options{MinFreeBytes: 1}), 0
	fill := func() {
		for range 2000 { // one at a time, so that the bodies lie in tables
			ok(t, r.publish(body(count, 1500)))
			count++
		}
	}
	fill()
	ok(t, r.store.Compact(r.ctx))
	fill()
	disk.SetCapacity(24 << 20)
	fails(t, r.store.Compact(r.ctx), syscall.ENOSPC)
	r.holds(count)
	disk.SetCapacity(1 << 30)
	r.eventually("it compacted", func() bool { return r.store.Compact(r.ctx) == nil })
	ok(t, r.Close())
	open(t, disk).holds(count)
}

func TestFlushThatNeverFindsRoomIsAFailureAndNoHang(t *testing.T) {
	disk := sim.NewPoweredDisk()
	r := open(t, disk)
	refuseTables(disk)
	var err error
	count := -1
	for err == nil {
		count++
		err = r.publish(body(count, 1_000_000))
	}
	fails(t, err, engine.ErrStore, "the disk is full")
	fails(t, r.Close(), engine.ErrStore)
	_, err = tryOpen(t, disk, engine.Options{})
	fails(t, err, engine.ErrStore, "the disk is full")

	disk.SetFault(nil)
	open(t, disk).holds(count)
}

func TestSpaceComesBackWhileTheOldestStaysUnpaid(t *testing.T) {
	const batch, size = 1000, 128
	disk := sim.NewPoweredDisk()
	r := open(t, disk)
	ok(t, r.publish([]byte("oldest")))
	r.next(r.consume(engine.ConsumerConfig{Name: "stuck", Credit: 1, Hold: true}))
	c, messages := r.consume(engine.ConsumerConfig{Credit: batch}), make([]queue.Message, batch)
	for i := range messages {
		messages[i].Body = body(i, size)
	}
	var commitBytes []int64
	for range *passing / batch {
		_, err := r.PublishBatch(r.ctx, "jobs", messages)
		ok(t, err)
		for range batch {
			ok(t, r.next(c).Ack())
		}
		stats, err := r.Stats(r.ctx)
		ok(t, err)
		commitBytes = append(commitBytes, stats.Commits.Bytes)
	}
	last := len(commitBytes) - 1
	if early, late := commitBytes[20]-commitBytes[0], commitBytes[last]-commitBytes[last-20]; late > 2*early {
		t.Errorf("the same traffic wrote %d bytes at first, and %d at last", early, late)
	}
	ok(t, r.store.Compact(r.ctx))
	r.eventually("the space came back", func() bool {
		usage, err := disk.GetDiskUsage(dir)
		return err == nil && usage.UsedBytes < 1<<20
	})
	if bodies, err := r.contents("jobs"); err != nil || len(bodies) != 1 || bodies[0] != "oldest" {
		t.Errorf("the queue holds %.100q, %v", bodies, err)
	}
}
