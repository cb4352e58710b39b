package core_test

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A rig drives a core as an engine does, with a simulated clock and a store in memory.
type rig struct {
	*core.Core
	t                 tester
	durable, volatile *store.Memory
	options           core.Options
	now               time.Duration // since the epoch
	ids               int
	// released gets the effects of each commit.
	released func(core.Effects)
}

func newRig(t tester, options core.Options, released func(core.Effects)) *rig {
	r := &rig{t: t, durable: store.NewMemory(), options: options, released: released}
	r.options.MaxEdges = 1000
	r.open()
	r.rest()
	return r
}

// open starts a new core on what is durable, which to the old one is a crash.
func (r *rig) open() {
	r.volatile = store.NewMemory()
	r.Core = core.Open(r.durable, r.volatile, r.options, r.unixNanos(), "test")
}

func (r *rig) unixNanos() int64 { return epoch.Add(r.now).UnixNano() }

func (r *rig) setTime(now time.Duration) {
	r.now = now
	r.SetTime(r.unixNanos())
}

func (r *rig) commit() {
	effects := r.Flush()
	r.released(effects)
	r.Recycle(effects)
}

// rest works and commits until there is nothing left to do.
func (r *rig) rest() {
	for range 10_000 {
		r.Work()
		r.commit()
		if !r.Busy() {
			return
		}
	}
	r.t.Fatalf("the core never comes to rest")
}

// pass lets time pass, and stops at every timer on the way.
func (r *rig) pass(d time.Duration) {
	for end := r.now + d; r.now < end; r.rest() {
		r.setTime(min(end, time.Duration(r.NextTimer()-epoch.UnixNano())))
	}
}

func (r *rig) must(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatalf("%v", err)
	}
}

// audit recounts the books from the store, and compares them with those in memory.
func (r *rig) audit() {
	r.t.Helper()
	r.Book()
	r.commit()
	report, err := core.Audit(r.durable, r.volatile, func() error { return nil })
	r.must(err)
	if totals := r.Stats().Totals; !report.Balanced || report.Totals != totals {
		r.t.Fatalf("the audit found %+v, and stats say %+v", report, totals)
	}
}

func (r *rig) entry(queueName string, m queue.Message) core.Entry {
	r.ids++
	var id [16]byte
	copy(id[:], fmt.Sprint(r.ids))
	if err := m.Check(queue.DefaultMaxBodyBytes); err != nil {
		return core.Entry{Err: err}
	}
	return core.Entry{Record: record.Append(nil, &m, queueName, &id), Timing: &core.Timing{TTL: m.TTL, Delay: m.Delay}}
}

// peek returns all that options select.
func (r *rig) peek(queueName string, options queue.PeekOptions) (entries []queue.Entry) {
	for options.Count = 1000; ; {
		p, err := core.NewPeek(queueName, options)
		r.must(err)
		for done := false; !done; r.commit() {
			done, err = r.Peek(p)
			r.must(err)
		}
		if entries, options.From = append(entries, p.Page.Entries...), p.Page.Next; options.From == 0 {
			return entries
		}
	}
}

func (r *rig) redrive(rd *core.Redrive) (err error) {
	for done := false; !done; r.commit() {
		done, err = r.Redrive(rd)
	}
	return err
}

// checkNothingLeaks deletes everything, and expects a store like a new one.
func (r *rig) checkNothingLeaks() {
	r.t.Helper()
	for _, name := range sortedKeys(r.Stats().Queues) {
		if _, err := r.Queue(name); err == nil && name != queue.DeadLetter {
			r.must(r.DeleteQueue(name, queue.DeleteOptions{Discard: true}))
		}
	}
	for _, name := range sortedKeys(r.Stats().Selectors) {
		r.must(r.DeleteSelector(name))
	}
	for name := range r.Stats().Producers {
		r.must(r.DeleteProducer(name))
	}
	r.must(r.DeclareQueue(queue.DeadLetter, queue.Config{}))
	r.must(r.DeclareQueue("drain", queue.Config{Topic: true}))
	r.must(r.DeclareSelector(selector.Config{Name: "drain", From: queue.DeadLetter, Move: "drain"}))
	r.rest()
	r.pass(24 * time.Hour)
	r.audit()
	if held := r.Stats().Totals.Held; held != int64(len(r.peek(queue.DeadLetter, queue.PeekOptions{}))) {
		r.t.Fatalf("%d messages are held outside dead-letter after every queue was deleted", held)
	} else if held > 0 {
		return // parked at the hop limit
	}
	r.options.JournalFrom, r.options.JournalBytes = 1, 1 // so that the next commit empties the journal
	r.open()
	r.must(r.DeleteQueue("drain", queue.DeleteOptions{}))
	r.rest()
	if got, want := kindsOfKeys(r.durable)+kindsOfKeys(r.volatile), "EQq"; got != want {
		r.t.Fatalf("the keys left in the store are of the kinds %q, and a new store has %q", got, want)
	}
}

func kindsOfKeys(kv *store.Memory) (kinds string) {
	_ = kv.Scan(nil, []byte{0xff}, func(key, _ []byte) bool { // memory never fails
		kinds += string(key[:1])
		return true
	})
	return kinds
}

func messageOf(d core.Delivery) (m queue.Message) {
	if new(record.Decoder).Decode(d.Record, &m); d.Body != nil {
		m.Body = d.Body
	}
	return m
}

func sortedKeys[T any](m map[string]T) []string { return slices.Sorted(maps.Keys(m)) }
