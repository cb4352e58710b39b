package core

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"
)

// The messages of a group in one queue are a list through their slots, in order
// of arrival whatever their priority. Only the first is lent. The store has one
// key for each group, which names the last.

func groupKey(q *queueState, group string) []byte {
	return append(makeKey(keyGroupTail, q.id), group...)
}

// mostGroupTails bounds the groups whose last position is remembered, in all queues.
const mostGroupTails = 32 << 10

type groupName struct {
	queue *queueState
	group string
}

// groupTails caches the keys of busy groups, and writes each once a commit.
type groupTails struct {
	known   map[groupName]*groupTail
	changed []*groupTail
}

type groupTail struct {
	groupName
	last, stored position
	changed      bool
}

func (g *groupTails) of(q *queueState, group string) *groupTail {
	t := g.known[groupName{q, group}]
	if t == nil {
		t = &groupTail{groupName: groupName{q, strings.Clone(group)}}
		if value := fields(q.space.get(groupKey(q, group))); value != nil {
			t.last = position(value.uint())
			t.stored = t.last
		}
		if g.known == nil {
			g.known = map[groupName]*groupTail{}
		}
		g.known[t.groupName] = t
	}
	if !t.changed {
		t.changed = true
		g.changed = append(g.changed, t)
	}
	return t
}

func (g *groupTails) flush() {
	for _, t := range g.changed {
		switch t.changed = false; t.last {
		case t.stored:
		case 0:
			t.queue.space.delete(groupKey(t.queue, t.group))
		default:
			t.queue.space.set(groupKey(t.queue, t.group), binary.AppendUvarint(nil, uint64(t.last)))
		}
		t.stored = t.last
	}
	g.changed = slices.Delete(g.changed, 0, len(g.changed))
	if excess := len(g.known) - mostGroupTails; excess > 0 {
		excess += mostGroupTails / 4 // any will do
		maps.DeleteFunc(g.known, func(groupName, *groupTail) bool { excess--; return excess >= 0 })
	}
}

func (c *Core) joinGroup(m *subject) {
	q := m.queue()
	t := c.groups.of(q, c.contentOf(m).rec.Group())
	if t.last != 0 {
		c.editExtra(c.at(q, t.last)).next = m.pos
		c.editExtra(m.ref).prev = t.last
		c.setState(m.ref, blocked)
	}
	t.last = m.pos
}

func (c *Core) leaveGroup(r ref) {
	q, e := r.queue(), r.extra()
	if e.prev != 0 {
		c.editExtra(c.at(q, e.prev)).next = e.next
	}
	if e.next == 0 {
		c.groups.of(q, c.groupOf(r)).last = e.prev
		return
	}
	next := c.at(q, e.next)
	c.editExtra(next).prev = e.prev
	if e.prev == 0 && next.state == blocked {
		c.makeReady(next)
	}
}

// groupOf returns the group that r is the last of.
func (c *Core) groupOf(r ref) string {
	if c.recovering {
		return c.lostGroup(r)
	}
	for r.has(borrowed) {
		r = c.upstream(r)
	}
	return c.ownRecord(r).Group()
}
