package core

import "github.com/queuegraph/qengine/queue"

// A commitPlan publishes several messages, all or none. Each planned message
// reserves its room, so that neither the others nor their copies can take it.
type commitPlan struct {
	c     *Core
	steps []plannedEntry
	ids   map[string]bool
}

type plannedEntry struct {
	placement
	entry     *Entry
	named     *queueState
	duplicate bool
	abandoned bool
}

func (p *commitPlan) add(q *queueState, e *Entry, how planning) error {
	step := plannedEntry{entry: e, named: q}
	p.c.exceptionHops = 0
	if _, err := p.c.plan(&step.placement, q, e, how); err != nil {
		p.c.countRefusal(q, reasonOf(err))
		return err
	}
	p.reserve(step)
	return nil
}

// addUnlessDuplicate is add for a message whose id counts.
func (p *commitPlan) addUnlessDuplicate(q *queueState, e *Entry, how planning) error {
	if dedupes(q, e.Record) {
		id := string(e.Record.RawID())
		if p.ids[id] || p.c.isDuplicate(q, e.Record) {
			p.steps = append(p.steps, plannedEntry{entry: e, named: q, duplicate: true})
			return nil
		}
		if p.ids == nil {
			p.ids = map[string]bool{}
		}
		p.ids[id] = true
	}
	return p.add(q, e, how)
}

// addAbandoned plans a message that is to be a dead letter of q without entering it.
func (p *commitPlan) addAbandoned(q *queueState, e *Entry, detail string) error {
	c, step := p.c, plannedEntry{entry: e, named: q, abandoned: true}
	c.exceptionHops = 0
	c.start(&step.placement, q, e)
	x := &exception{reason: abandoned, detail: detail}
	h := c.toDeadLetter(x)
	if s := c.deadLetterSelector(q, e.Record); s != nil {
		if !s.open() {
			return queue.ErrQueueFull.Withf("the dead-letter selector %q lends nothing now: resume it, or give it credit", s.Config.Name)
		}
		h = c.through(s, e.Record, x)
	}
	var full []*queueState
	if step.placement, full = c.findRoom(c.extend(step.placement, h)); full != nil {
		return errFull(full[0])
	}
	p.reserve(step)
	return nil
}

func (p *commitPlan) reserve(step plannedEntry) {
	step.queue.reserve(step.rec.Size(), 1)
	p.steps = append(p.steps, step)
}

// drop frees the room of what was not carried out.
func (p *commitPlan) drop() {
	for _, step := range p.steps {
		if !step.duplicate {
			step.queue.reserve(step.rec.Size(), -1)
		}
	}
	p.steps = nil
}

// carryOut publishes what was planned. A producer is owed for it, and uses up ids.
func (p *commitPlan) carryOut(from origin, producer *selectorState) {
	c := p.c
	for i := range p.steps {
		step := &p.steps[i]
		if step.duplicate {
			c.acceptDuplicate(step.named, step.entry, producer)
			continue
		}
		c.exceptionHops = 0
		step.queue.reserve(step.rec.Size(), -1)
		if step.abandoned || producer == nil {
			c.accept(step.named, step.entry, &step.placement, from, nil, 0)
		} else {
			c.accept(step.named, step.entry, &step.placement, from, producer, 0)
			c.noteEntry(step.named, step.entry)
		}
	}
	p.steps = nil
}
