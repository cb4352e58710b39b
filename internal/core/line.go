package core

import "slices"

// A line is publishes that wait, in order, for room in a queue or for a producer's credit.
type line struct {
	scheduling
	queue    *queueState
	waiting  []*Publish
	waitsFor []*queueState
}

func (l *line) join(p *Publish) {
	p.line = l
	l.waiting = append(l.waiting, p)
}

func (l *line) messages() (n int64) {
	for _, p := range l.waiting {
		n += int64(len(p.Entries) - p.next)
	}
	return n
}

func (l *line) pop() {
	l.waiting[0].line, l.waiting[0] = nil, nil
	l.waiting = l.waiting[1:]
}

func (l *line) roomAppeared(c *Core) {
	c.stopWaiting(l, l.waitsFor)
	l.waitsFor = nil
	c.resumeLine(l)
}

func (c *Core) resumeLine(l *line) {
	if len(l.waiting) > 0 && l.waitsFor == nil {
		c.schedule(l)
	}
}

func (l *line) step(c *Core) (more bool) {
	if len(l.waiting) == 0 || l.waitsFor != nil || !c.advance(l.waiting[0], l.queue, l) {
		return false
	}
	l.pop()
	return true
}

func (c *Core) leaveLine(p *Publish) {
	l := p.line
	if i := slices.Index(l.waiting, p); i > 0 {
		l.waiting, p.line = slices.Delete(l.waiting, i, i+1), nil
		return
	}
	l.pop()
	l.roomAppeared(c) // the next may be smaller
}

func (c *Core) failLine(l *line, err error) {
	for len(l.waiting) > 0 {
		c.GiveUp(l.waiting[0], err)
	}
}
