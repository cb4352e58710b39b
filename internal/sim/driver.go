package sim

import (
	"errors"
	"slices"
	"strconv"
	"syscall"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

// commitKey holds the number of the last commit that wrote anything, which tells after a crash which of those in flight survived.
const commitKey = "~commit"

const mostInFlight = 4

// A commit is a batch whose effects wait for its sync.
type commit struct {
	effects core.Effects
	ledger  ledger
	err     error
}

func (w *world) open() {
	s, err := store.Open("data", store.Options{FS: w.disk})
	w.must(err)
	w.store, w.volatile = s, store.NewMemory()
	w.core = core.Open(s, w.volatile, w.tuning, w.now, "sim")
	w.core.SetDiskFull(w.diskFull)
	w.stats = w.core.Stats()
}

// commit sends what was routed to the disk. Routing goes on while it is in flight.
func (w *world) commit() {
	if len(w.inFlight) == mostInFlight {
		w.releaseOldest()
	}
	w.startCommit(nil)
}

func (w *world) startCommit(t *tear) {
	if w.core.Dirty() {
		w.takeCensus()
	}
	audits := w.oneIn(12)
	if audits {
		w.core.Book()
	}
	c := &commit{effects: w.core.Flush()}
	w.checkDeliveries(c.effects)
	w.ledger.commit++
	w.trace("commit %d", w.ledger.commit)
	if t != nil || w.store.Pending() > 0 {
		w.ledger.written = w.ledger.commit
		w.must(w.store.Set([]byte(commitKey), strconv.AppendInt(nil, int64(w.ledger.written), 10)))
	}
	if audits {
		w.audit()
	}
	w.disk.tearNextCommit(t)
	// The disk's answer is fetched now, so that a run does not depend on goroutines.
	c.ledger, c.err, w.inFlight = w.ledger.clone(), w.store.Commit()(), append(w.inFlight, c)
}

func (w *world) release() {
	for len(w.inFlight) > 0 {
		w.releaseOldest()
	}
}

func (w *world) releaseOldest() {
	if len(w.inFlight) == 0 {
		return
	}
	c := w.inFlight[0]
	w.must(c.err)
	w.inFlight, w.released = w.inFlight[1:], c.ledger
	for _, box := range c.effects.Outboxes {
		box.Session.Sink.Deliver(box)
	}
	for _, ending := range c.effects.Ended {
		ending.Session.Sink.End(ending.Err)
	}
	for _, p := range c.effects.Finished {
		p.Caller.Answer(nil)
	}
	w.core.Recycle(c.effects)
}

// fault ends the engine in one of several ways, and starts it again.
func (w *world) fault() {
	switch w.IntN(5) {
	case 0:
		w.note("clean restart")
		w.core.Suspend(queue.ErrClosed)
		w.noteOutcomes()
		w.commit()
		w.release()
		w.checkAllAnswered()
		w.must(w.store.Close())
		w.store = nil
	case 1, 2:
		w.note("power loss")
	default:
		w.failCommit()
	}
	w.restart()
}

func (w *world) failCommit() {
	// The choices are made here, since the tear happens on another goroutine.
	how, where := w.IntN(4), w.Float64()
	w.note([]string{"lost write", "torn write", "write with a hole", "failed sync"}[how])
	w.startCommit(&tear{err: pick(w, syscall.EIO, syscall.ENOSPC), mangle: func(written []byte) []byte {
		switch at := int(where * float64(len(written))); how {
		case 0:
			return nil
		case 1:
			return written[:at]
		case 2:
			clear(written[at:min(at+512, len(written))])
		}
		return written
	}})
	err := w.inFlight[len(w.inFlight)-1].err
	w.require(errors.Is(err, queue.ErrStore), "a commit whose sync failed returned %v", err)
}

func (w *world) restart() {
	w.powerCycle()
	if w.oneIn(6) {
		w.note("power loss in recovery")
		w.disk.CutPowerAfter(w.IntN(40), pick(w, 0, 50, 100))
		w.store, _ = store.Open("data", store.Options{FS: w.disk}) // either outcome is right
		w.powerCycle()
	}
	w.now += int64(pick(w, 1e6, 1e9, 100e9))
	w.open()

	value, err := w.store.Get([]byte(commitKey))
	w.must(err)
	written, _ := strconv.Atoi(string(value)) // 0 before the first commit
	for _, c := range w.inFlight {
		if c.ledger.commit == written {
			w.note("unconfirmed commit survived")
			w.released = c.ledger
		}
	}
	w.ledger, w.inFlight, w.waiting, w.producers = w.released.clone(), nil, nil, nil
	w.trace("restarted at commit %d", w.ledger.commit)
	for _, c := range w.consumers {
		c.forgetAcksAfter(w.ledger.commit)
	}
	confirmed := w.ledger.written
	w.checkRecovery()
	w.require(written == confirmed, "commit %d was confirmed, and the store has commit %d", confirmed, written)

	w.consumers = slices.DeleteFunc(w.consumers, func(c *consumer) bool { return w.oneIn(3) || !w.resume(c) })
	w.do(func() {})
}

func (w *world) powerCycle() {
	w.disk = w.disk.Crash(pick(w, 0, 0, 50, 100))
	if w.store != nil {
		_ = w.store.Close() // its disk is gone
		w.store = nil
	}
}

func (w *world) note(event string) {
	w.coverage[event]++
	w.trace("%s", event)
}
