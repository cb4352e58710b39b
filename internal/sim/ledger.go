package sim

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

// A fact is a message as it was sent. Its body begins with its serial number.
type fact struct {
	queue.Message
	queue  string
	copied bool // COPY selectors match it
}

// A fate is what has become of a message.
type fate struct {
	acceptedAt int64 // 0: it is not in the engine
	// endedIn is the commit of its first ack, or in which a rule dropped and counted it.
	endedIn int
	// durable is set if the last census found it at home in a durable queue.
	durable bool
}

// A ledger is what users may hold the engine to. A crash takes it back to a commit.
type ledger struct {
	commit  int // the last one
	written int // the last one that wrote anything
	fates   []fate

	accepted, acks int64
	// settled is the engine's totals when every missing message was last accounted for.
	settled     credit.Totals
	settledAcks int64

	// ids holds when each id was last accepted, and states what each named producer has committed.
	ids    map[usedID]int64
	states map[string]string
}

type usedID struct{ queue, id string }

func (l ledger) clone() ledger {
	l.fates, l.ids, l.states = slices.Clone(l.fates), maps.Clone(l.ids), maps.Clone(l.states)
	return l
}

func (l *ledger) fate(serial int) *fate {
	for len(l.fates) <= serial {
		l.fates = append(l.fates, fate{})
	}
	return &l.fates[serial]
}

func (w *world) newEntry(queueName string) (serial int, _ core.Entry) {
	serial = len(w.facts)
	f := fact{queue: queueName, copied: w.copies && w.oneIn(3)}
	f.Body = append(strconv.AppendInt(nil, int64(serial), 10), ' ')
	if w.large && w.oneIn(4) {
		f.Body = append(f.Body, bytes.Repeat([]byte{byte(serial)}, 2500)...)
	}
	f.Address, f.Headers = pick(w, w.names...)+pick(w, "", ".x", ".y"), queue.Headers{}
	if w.oneIn(3) {
		f.ReturnAddress = pick(w, w.names...)
	}
	if f.copied {
		f.Headers.Add("copy", "yes")
	}
	if serial%2 == 1 {
		f.Headers.Add("odd", "yes")
	}
	if w.groups {
		f.Group, f.Priority = pick(w, "", "g", "g", "h"), pick(w, 0, 0, 0, 5, 9)
	}
	if w.timers {
		f.TTL, f.Delay = pick(w, 0, 0, 0, time.Second, 30*time.Second), pick(w, 0, 0, 0, 100*time.Millisecond, 5*time.Second)
	}
	if w.ids && w.oneIn(2) {
		f.ID = "id" + strconv.Itoa(w.IntN(6))
	}
	w.facts = append(w.facts, f)
	w.trace("message %d: id %q to %q, return %q, group %q, priority %d, ttl %s, delay %s, %d bytes, %v",
		serial, f.ID, f.Address, f.ReturnAddress, f.Group, f.Priority, f.TTL, f.Delay, len(f.Body), f.Headers)
	id := [16]byte{14: byte(serial >> 8), 15: byte(serial)}
	return serial, core.Entry{Record: record.Append(nil, &f.Message, queueName, &id), Timing: &core.Timing{TTL: f.TTL, Delay: f.Delay}}
}

// identify returns the serial number of a message that the engine shows, which must be as it was sent.
func (w *world) identify(m *queue.Message) int {
	number, _, _ := bytes.Cut(m.Body, []byte(" "))
	serial, err := strconv.Atoi(string(number))
	if err != nil || serial >= len(w.facts) {
		w.require(false, "a message that nobody sent: %.40q", m.Body)
	}
	if f := &w.facts[serial]; !bytes.Equal(m.Body, f.Body) || m.Group != f.Group || m.Priority != f.Priority || f.ID != "" && m.ID != f.ID {
		w.require(false, "message %d has changed", serial)
	}
	if w.ledger.fate(serial).acceptedAt == 0 {
		w.require(false, "message %d is there, and was refused or never committed", serial)
	}
	return serial
}

// noteOutcome enters what the core has made of a published message. deduped is false for the result of a Forward.
func (w *world) noteOutcome(serial int, e *core.Entry, deduped bool) {
	w.trace("message %d is %q: %v", serial, e.Outcome.Public(), e.Err)
	if len(w.facts[serial].Body) <= core.MaxInlineBody {
		clear(e.Record) // the engine uses that memory again
	}
	if e.Outcome == core.Refused {
		return
	}
	w.coverage[string(e.Outcome.Public())]++
	f, l := &w.facts[serial], &w.ledger
	q, exists := w.stats.Queues[f.queue]
	if e.Outcome != core.Duplicate {
		l.fate(serial).acceptedAt = w.now
		l.accepted++
		w.require(!w.diskFull || !deduped || q.Config.Memory, "message %d was accepted on a full disk", serial)
	}
	if f.ID == "" || !deduped {
		w.require(e.Outcome != core.Duplicate, "message %d has no id that counts, and is a duplicate", serial)
		return
	}
	id := usedID{f.queue, f.ID}
	at, used := l.ids[id]
	repeats := used && w.now-at < int64(dedupeWindow)
	w.require(!exists || repeats == (e.Outcome == core.Duplicate), "message %d repeats an id: %t, and is %s", serial, repeats, e.Outcome.Public())
	if exists && !repeats {
		if l.ids == nil {
			l.ids = map[usedID]int64{}
		}
		l.ids[id] = w.now
	}
}

func (w *world) noteAck(d *delivery) {
	if d.ackedIn != 0 {
		return
	}
	d.ackedIn = w.ledger.commit + 1
	w.ledger.acks++
	w.coverage["ack"]++
	f := w.ledger.fate(d.serial)
	w.require(w.facts[d.serial].copied || f.endedIn == 0, "message %d was paid for twice", d.serial)
	if f.endedIn == 0 {
		f.endedIn = d.ackedIn
	}
}
