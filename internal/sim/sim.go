// Package sim runs the real core on the real store, on a disk that fails. A seed
// chooses a graph, traffic, changes to the graph and faults. Safety is checked
// at every step, and at the end everything is healed and must drain.
//
// The simulation stands where the engine's driver does: it gives the core
// commands and the time, commits what it flushes, and releases the effects once
// they are durable. It never routes: its ledger knows only what became of each
// message as far as a user could tell.
package sim

import (
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
)

// Options configure a run.
type Options struct {
	// Steps is how many commands and faults come before the healing.
	Steps int
	// Trace, unless nil, is told every step.
	Trace func(format string, args ...any)
}

// Coverage counts, by name, what happened in runs.
type Coverage map[string]int

// features are what one seed uses. Leaving most out of most seeds keeps the
// rules that may drop a message from excusing a loss.
type features struct {
	drops, memory, copies, exceptions, byAddress, selfDestruct bool
	changes, tight, timers, groups, ids, redrive, large, burst bool
}

type world struct {
	Options
	features
	*rand.Rand
	coverage Coverage
	step     int
	now      int64
	names    []string // that queues may have

	disk     *Disk
	store    *store.Store
	volatile *store.Memory
	core     *core.Core
	tuning   core.Options
	diskFull bool

	inFlight []*commit
	ledger   ledger // as routed so far
	released ledger // as of the last commit that was confirmed
	facts    []fact // by serial number

	consumers []*consumer
	producers []*producer
	waiting   []*publish
	stats     graph.Stats // after the last step
	redriven  bool
}

// violation ends a run.
type violation string

// A storm ends a run in which copies multiply round a cycle. The model allows that, and counting them takes minutes.
type storm struct{}

const mostCopies = 3000

func (w *world) require(holds bool, format string, args ...any) {
	if !holds {
		panic(violation(fmt.Sprintf(format, args...)))
	}
}

func (w *world) must(err error) { w.require(err == nil, "%v", err) }

// Run simulates one seed, adds to coverage, and returns the first broken promise.
func Run(seed uint64, options Options, coverage Coverage) error {
	w := &world{Options: options, Rand: rand.New(rand.NewPCG(seed, 0)), coverage: coverage, disk: NewDisk()}
	var broken error
	if err := core.Guard(func() {
		defer func() {
			switch cause := recover().(type) {
			case nil:
			case storm:
				w.note("ended by a storm of copies")
			case violation:
				broken = fmt.Errorf("%s", cause)
			default:
				w.trace("%s", debug.Stack())
				panic(cause)
			}
		}()
		w.run()
	}); err != nil {
		broken = err
	}
	if w.store != nil {
		_ = w.store.Close() // a failed store says so again
	}
	if broken != nil {
		return fmt.Errorf("seed %d, step %d: %w", seed, w.step, broken)
	}
	return nil
}

func (w *world) run() {
	w.features = features{
		drops: w.oneIn(4), memory: w.oneIn(4), copies: w.oneIn(2), exceptions: w.oneIn(2), byAddress: w.oneIn(3), selfDestruct: w.oneIn(4),
		changes: !w.oneIn(4), tight: w.oneIn(2), timers: w.oneIn(2), groups: w.oneIn(2), ids: w.oneIn(3), redrive: w.oneIn(3),
		large: w.oneIn(3), burst: w.oneIn(40),
	}
	w.now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano()
	w.names = []string{"a", "b", "c", "d", "e"}[:2+w.IntN(4)]
	w.tuning = core.Options{
		MaxEdges: 64, CacheBytes: pick[int64](w, 0, 8<<10, 32<<10, 1<<20, 1<<20), JournalFrom: pick(w, 0, 0, 1, 2, 4), JournalBytes: pick(w, 0, 500, 3000),
	}
	w.trace("%+v, %+v", w.features, w.tuning)
	w.open()
	w.do(w.buildGraph)
	w.commit()
	w.release()
	for w.step = 1; w.step <= w.Steps; w.step++ {
		w.do(w.chooseAction())
		switch n := w.IntN(100); {
		case n < 30:
			w.commit()
		case n < 45:
			w.release()
		case n < 60:
			w.releaseOldest()
		case n < 62:
			w.fault()
		}
	}
	w.heal()
}

func (w *world) chooseAction() func() {
	switch n := w.IntN(100); {
	case n < 22:
		return w.publish
	case n < 28:
		return w.produce
	case n < 66:
		return w.settle
	case n < 73:
		return w.attachConsumer
	case n < 76:
		return w.closeConsumer
	case n < 86:
		return w.passTime
	case n < 87:
		return w.giveUp
	case n < 89 && w.redrive:
		return w.redriveSome
	case n < 90:
		return w.toggleDiskFull
	case w.changes:
		return w.changeGraph
	}
	return w.settle
}

// do runs one command as the driver would, and checks the books after it.
func (w *world) do(command func()) {
	command()
	w.core.Work()
	w.noteOutcomes()
	if w.checkBooks(); w.stats.Totals.Copied > mostCopies {
		panic(storm{})
	}
}

func (w *world) passTime() {
	w.advance(pick(w, time.Millisecond, 30*time.Millisecond, 300*time.Millisecond, 2*time.Second, 11*time.Second, 70*time.Second))
}

func (w *world) advance(by time.Duration) {
	w.trace("%s pass", by)
	w.now += int64(by)
	w.core.SetTime(w.now)
}

func (w *world) toggleDiskFull() {
	w.diskFull = !w.diskFull && w.oneIn(2)
	w.trace("the disk is full: %t", w.diskFull)
	w.core.SetDiskFull(w.diskFull)
}

func (w *world) trace(format string, args ...any) {
	if w.Trace != nil {
		w.Trace("%d: "+format, append([]any{w.step}, args...)...)
	}
}

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func pick[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }
