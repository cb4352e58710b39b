package core

import (
	"encoding/json"

	"github.com/queuegraph/qengine/queue"
)

// Open reads the graph and the books from durable, and picks up where the last
// flush left off. volatile must be empty. newID names the engine if the store is new.
// It reads no backlog: only the pages that have loans.
func Open(durable, volatile KV, options Options, now int64, newID string) *Core {
	c := load(durable, volatile, options)
	c.now = now
	if c.engineID == "" {
		c.engineID = newID
		c.deadLetter = c.putQueue(queue.DeadLetter, queue.Config{}, false)
	}
	c.recover()
	return c
}

// EngineID returns the name that the store was given when it was new.
func (c *Core) EngineID() string { return c.engineID }

// load builds a core from what is stored, and changes nothing.
func load(durable, volatile KV, options Options) *Core {
	c := &Core{
		options: options, durable: space{kv: durable, nextTimer: 1}, volatile: space{kv: volatile, nextTimer: never},
		queues: map[string]*queueState{}, queuesByID: map[uint64]*queueState{},
		selectors: map[string]*selectorState{}, producers: map[string]*selectorState{},
		lenders: map[uint64]*selectorState{}, consumers: map[string]*selectorState{},
	}
	c.journal = openJournal(durable)
	c.durable.kv = c.journal
	c.thin.alarm.fire = c.compactThinPages
	if value := c.durable.get([]byte{keyEngineBooks}); value != nil {
		c.decodeEngineBooks(value)
	}
	c.durable.scanKind(keyBlobShares, func(_, _ []byte) bool {
		c.durable.sharesBlobs = true
		return false
	})
	c.loadQueues()
	c.loadSelectors()
	return c
}

func (c *Core) loadQueues() {
	c.durable.scanKind(keyQueue, func(key, value []byte) bool {
		var rec queueRecord
		must(json.Unmarshal(value, &rec))
		c.newQueue(keyNumber(key, 0), rec)
		return true
	})
	c.durable.scanKind(keyQueueBooks, func(key, value []byte) bool {
		q := c.queuesByID[keyNumber(key, 0)]
		if q == nil {
			damaged("there are books of a queue that does not exist")
		}
		q.decode(value)
		return true
	})
	if c.deadLetter = c.queues[queue.DeadLetter]; (c.deadLetter == nil) != (c.engineID == "") {
		damaged("the engine's own queue or its books are missing")
	}
}

func (c *Core) loadSelectors() {
	c.durable.scanKind(keySelector, func(key, value []byte) bool {
		var rec selectorRecord
		must(json.Unmarshal(value, &rec))
		s := c.newSelector(keyNumber(key, 0), rec)
		switch {
		case s.source == nil && (rec.Source != 0 || s.producer == nil), s.target == nil && (rec.Target != 0 || s.producer != nil):
			damaged("the selector %q names a queue that does not exist", rec.Config.Name)
		case s.producer != nil:
			c.linkProducer(s)
		case !s.Deleted:
			c.link(s)
		}
		if s.consumer != nil {
			c.consumerCount++
		}
		return true
	})
	c.durable.scanKind(keySelectorBooks, func(key, value []byte) bool {
		s := c.lenders[keyNumber(key, 0)]
		if s == nil {
			damaged("there are books of a selector that does not exist")
		}
		counts := s.booked()
		(*fields)(&value).counts(counts[:])
		return true
	})
}
