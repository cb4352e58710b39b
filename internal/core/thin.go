package core

import (
	"time"

	"github.com/queuegraph/qengine/internal/record"
)

// thinPages are pages whose blocks are mostly settled. One that is still so
// after thinAge is pinned by a straggler, and is rewritten.
type thinPages struct {
	line  []thinPage
	alarm alarm
}

type thinPage struct {
	queue  *queueState
	number uint64
	due    int64
}

const (
	thinAge = 10 * time.Second
	// mostThinPages bounds the line: beyond it the oldest are rewritten early.
	mostThinPages = 4096
)

func (p *page) isThin(own int) bool { return p.records >= 16 && own <= p.records/4 }

func (c *Core) noteThin(p *page) {
	t := &c.thin
	p.thin = true
	t.line = append(t.line, thinPage{p.queue, p.number, c.now + int64(thinAge)})
	if len(t.line) > mostThinPages {
		c.setAlarm(&t.alarm, c.now)
	}
	c.setAlarm(&t.alarm, t.line[0].due)
}

func (c *Core) compactThinPages() {
	t := &c.thin
	for n := 0; len(t.line) > 0 && n < pagesPerTick && (t.line[0].due <= c.now || len(t.line) > mostThinPages/2); n++ {
		next := t.line[0]
		t.line = t.line[1:]
		if next.queue.Closing != nil || next.queue.lanes[pageStart(next.number).lane()].head.page() > next.number {
			continue
		}
		if p := c.page(next.queue, next.number); p != nil {
			p.thin = false
			c.compactIfThin(p)
		}
	}
	if len(t.line) > 0 {
		c.setAlarm(&t.alarm, max(t.line[0].due, c.now+1))
	}
}

// compactIfThin rewrites the page's blocks with only the records still in use.
func (c *Core) compactIfThin(p *page) {
	var refs []ref
	var recs []record.Record
	p.each(func(r ref) {
		if !r.has(borrowed) {
			refs, recs = append(refs, r), append(recs, c.ownRecord(r))
		}
	})
	if !p.isThin(len(refs)) {
		return
	}
	c.deleteBlocks(p)
	for i, r := range refs {
		p.appendRecord(r, recs[i])
	}
	c.touchPage(p)
}
