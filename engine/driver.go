package engine

import (
	"cmp"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
)

const (
	// What is routed while the disk works becomes the next commit. Only one that
	// is full goes sooner, up to commitsInFlight, so that the parts of
	// a large window are routed, synced and handled at the same time.
	commitsInFlight    = 4
	fullCommitMessages = 2048      // receipts and deliveries
	fullCommitBytes    = 900 << 10 // Pebble reuses the buffer of a batch up to 1 MiB
	// lazyCommit is how long changes that nobody waits for, such as plain acks,
	// may wait for company. So they do not put a sync in the way of the next publish.
	lazyCommit = time.Millisecond
)

// A driver runs the core on one goroutine, and hands its commits to a releaser on another.
type driver struct {
	core     *core.Core
	store    *store.Store
	memory   *store.Memory
	intake   *intake
	releaser *releaser
	disk     diskWatch

	commands   []command // being run
	calls      []*call   // run, and not yet in a commit
	afterFlush []func()
	now        int64
	dirtySince int64
	timer      *time.Timer
	timerAt    int64

	graphVersion atomic.Uint64
	sinks        sinkSet
	readers      sync.WaitGroup // of snapshots
	stopped      chan struct{}
	failure      error
}

func startDriver(c *core.Core, s *store.Store, memory *store.Memory, in *intake, options Options) *driver {
	d := &driver{
		core: c, store: s, memory: memory, intake: in, releaser: startReleaser(options.Logger, in.signal),
		disk: diskWatch{least: uint64(options.MinFreeBytes), logger: options.Logger}, timer: time.NewTimer(math.MaxInt64), stopped: make(chan struct{}),
	}
	go func() {
		defer close(d.stopped)
		var routeErr error
		guardErr := core.Guard(func() { routeErr = d.route() })
		d.timer.Stop()
		d.releaser.stop()
		if d.failure = cmp.Or(guardErr, routeErr, s.Err()); d.failure != nil {
			options.Logger.Error("the engine has stopped", "error", d.failure)
			d.abortAll(d.failure)
		}
	}()
	return d
}

func (d *driver) route() error {
	for {
		var closed bool
		clear(d.commands)
		d.commands, closed = d.intake.take(d.commands[:0])
		d.tick()
		for _, c := range d.commands {
			c.run(d)
			d.core.Work()
			if d.mustCommit() {
				d.commit()
			}
		}
		if closed {
			d.core.Suspend(ErrClosed)
			d.commit()
			return nil
		}
		if d.core.Busy() {
			d.core.Work()
		}
		if d.mustCommit() || d.wantsCommit() && d.releaser.idle() {
			d.commit()
		}
		if err := d.sleep(); err != nil {
			return err
		}
	}
}

func (d *driver) tick() {
	d.now = max(d.now, time.Now().UnixNano())
	d.core.SetTime(d.now)
	if len(d.commands) > 0 {
		d.core.SetDiskFull(d.disk.full(d.store, d.now))
	}
}

func (d *driver) mustCommit() bool {
	return d.store.Pending() >= fullCommitBytes || d.core.Outgoing() >= fullCommitMessages || d.core.Crowded() || len(d.afterFlush) > 0
}

func (d *driver) wantsCommit() bool {
	if len(d.calls) > 0 || d.core.Awaited() {
		return true
	}
	if !d.core.Dirty() {
		return false
	}
	if d.dirtySince == 0 {
		d.dirtySince = d.now
	}
	return d.now >= d.dirtySince+int64(lazyCommit)
}

// commit sends what was routed so far to the disk, once there is room for another commit.
func (d *driver) commit() {
	d.releaser.awaitRoom()
	d.graphVersion.Store(d.core.GraphVersion())
	c := commit{effects: d.core.Flush(), bytes: d.store.Pending(), started: time.Now()}
	c.wait, c.calls = d.store.Commit(), d.calls
	d.calls, d.dirtySince = nil, 0
	d.disk.written += uint64(c.bytes)
	for _, f := range d.afterFlush {
		f()
	}
	d.afterFlush = nil
	d.releaser.add(c)
	select {
	case effects := <-d.releaser.released:
		d.core.Recycle(effects)
	default:
	}
}

// sleep returns when there are commands, a commit has ended or a timer is due.
func (d *driver) sleep() error {
	if d.core.Busy() {
		if d.core.Dirty() {
			d.commit() // long work is paced by the disk, and its memory stays bounded
		}
		return d.store.Err()
	}
	next := d.core.NextTimer()
	if d.dirtySince != 0 && d.releaser.idle() {
		next = min(next, d.dirtySince+int64(lazyCommit))
	}
	// A timer that fires early costs less than resetting it for every commit.
	if next != math.MaxInt64 && (d.timerAt == 0 || next < d.timerAt) {
		d.timerAt = next
		d.timer.Reset(time.Duration(next - time.Now().UnixNano()))
	}
	select {
	case <-d.intake.wake:
	case <-d.timer.C:
		d.timerAt = 0
	case <-d.store.Failed():
	}
	return d.store.Err()
}

// abortAll fails the engine closed: everything that waits gets err.
func (d *driver) abortAll(err error) {
	d.intake.close(err)
	late, _ := d.intake.take(nil)
	for _, c := range append(d.commands, late...) {
		c.abort(err)
	}
	for _, c := range d.calls {
		c.abort(err)
	}
	for _, p := range d.core.Waiting() {
		p.Caller.Answer(err)
	}
	d.sinks.endAll(err)
}

func (d *driver) awaitEnd() error {
	<-d.stopped
	d.readers.Wait()
	closeErr := d.store.Close()
	if d.failure == nil && closeErr != nil && !errors.Is(closeErr, ErrStore) {
		return ErrStore.Withf("the store failed to close: %v", closeErr)
	}
	return cmp.Or(d.failure, closeErr)
}
