package core

import (
	"cmp"
	"slices"

	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Bounds on a peek.
const (
	defaultPeekCount = 10
	mostPeekCount    = 1000
	mostPeekBytes    = 4 << 20
	mostPeekLooks    = 100_000
)

// A scan walks one queue in slices, between which the engine goes on.
type scan struct {
	name    string
	trigger *selector.Trigger
	queue   *queueState
	todo    spans
}

func newScan(name, match, filter string) (scan, error) {
	trigger, err := selector.NewTrigger(match, filter)
	return scan{name: name, trigger: trigger}, err
}

// slice calls visit for the next slots until it returns false, and reports whether the scan is over.
func (sc *scan) slice(c *Core, wanted func(state) bool, visit func(*subject) bool) (done bool) {
	for steps := 0; len(sc.todo) > 0 && sc.queue.Closing == nil; steps++ {
		if steps == 2*stepsPerTurn || steps > 0 && c.Crowded() {
			return false
		}
		if r, found := c.seek(sc.queue, &sc.todo, wanted); found {
			sc.todo.dropBefore(r.pos + 1)
			if !visit(&subject{ref: r}) {
				break
			}
		}
	}
	return true
}

// A Peek is a look at a queue that is under way.
type Peek struct {
	Page queue.Page

	scan
	options      queue.PeekOptions
	looks, bytes int
}

// NewPeek checks the options.
func NewPeek(name string, options queue.PeekOptions) (*Peek, error) {
	if options.Count < 0 || options.Count > mostPeekCount {
		return nil, queue.ErrInvalid.Withf("count %d is not valid: use 1 to %d, and go on from the next position", options.Count, mostPeekCount)
	}
	if !options.Since.IsZero() && !options.History {
		return nil, queue.ErrInvalid.Withf("only history can be looked at from a time: ask for history")
	}
	options.Count = cmp.Or(options.Count, defaultPeekCount)
	sc, err := newScan(name, options.Match, options.Filter)
	return &Peek{scan: sc, options: options, Page: queue.Page{Entries: []queue.Entry{}}}, err
}

// Peek does a slice of p, and reports whether p.Page is complete.
func (c *Core) Peek(p *Peek) (done bool, err error) {
	o := &p.options
	if p.queue == nil {
		if p.queue, err = c.queueNamed(p.name); err != nil {
			return true, err
		}
		if p.todo = p.queue.everything(); o.History {
			p.todo = spans{p.queue.historySpan()}
		}
		if o.From != 0 {
			p.todo.dropBefore(fromPublic(o.From, o.History))
		}
		if !o.Since.IsZero() {
			p.todo.dropBefore(c.historySince(p.queue, o.Since))
		}
	}
	wanted := isWaiting
	if o.History || o.Lent {
		wanted = isInUse
	}
	return p.slice(c, wanted, func(m *subject) bool {
		if len(p.Page.Entries) == o.Count || p.bytes >= mostPeekBytes || p.looks == mostPeekLooks {
			p.Page.Next = m.pos.public()
			return false
		}
		p.looks++
		if (o.ID == "" || o.ID == c.contentOf(m).rec.ID()) && c.triggers(p.trigger, m) {
			p.Page.Entries = append(p.Page.Entries, c.entryOf(m))
			p.bytes += int(m.size)
		}
		return true
	}), nil
}

func (c *Core) entryOf(m *subject) queue.Entry {
	content, e := c.contentOf(m), m.extra()
	entry := queue.Entry{
		Position: m.pos.public(), State: publicStates[m.state], Attempts: int(m.attempts),
		Published: timeOf(content.rec.Published()), Expires: timeOf(e.expires),
	}
	if new(record.Decoder).Decode(content.rec, &entry.Message); content.rec.Has(record.InBlob) {
		entry.Body = content.body()
	}
	switch m.state {
	case processed:
		entry.Processed = timeOf(e.due)
		return entry
	case delayed, retrying:
		entry.Due = timeOf(e.due)
	case parked:
		entry.Reason = string(publicReasons[m.reason])
	}
	for r := m.ref; r.via != nil && r.via.watch == nil; r = c.upstream(r) {
		if r.has(borrowed) || c.lenders[r.via.id] != nil {
			entry.Owed = append(entry.Owed, r.via.Config.Name)
		}
		if !r.has(borrowed) {
			break
		}
	}
	slices.Reverse(entry.Owed)
	for r := m.ref; r.state == lent; r = c.downstream(r) {
		if entry.LentTo = append(entry.LentTo, r.to.Config.Name); !r.lentToQueue() {
			break
		}
	}
	return entry
}
