package sim

import (
	"slices"
	"strconv"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

type consumer struct {
	world   *world
	session *core.Session
	info    link.ConsumerInfo
	holds   bool
	ended   bool
	// hand is what it has not settled, and past what it has, and may settle again.
	hand, past []*delivery
}

type delivery struct {
	serial  int
	tag     uint64
	ackedIn int // the commit
}

func decode(d *core.Delivery) (m queue.Message) {
	if new(record.Decoder).Decode(d.Record, &m); d.Body != nil {
		m.Body = d.Body
	}
	return m
}

func (c *consumer) Deliver(box core.Outbox) {
	for i := range box.Deliveries {
		d := &box.Deliveries[i]
		m := decode(d)
		c.hand = append(c.hand, &delivery{serial: c.world.identify(&m), tag: d.Tag})
	}
}

func (*consumer) Account(core.AccountChange) {}
func (c *consumer) End(error)                { c.ended = true }

func (w *world) attachConsumer() {
	if len(w.consumers) >= 5 {
		return
	}
	name := pick(w, w.someQueue(), w.names[len(w.names)-1])
	config := edge.ConsumerConfig{Credit: pick(w, 0, 1, 2, 5), Lease: pick(w, 0, 0, 5*time.Second, time.Minute)}
	config.Match, config.Filter = w.trigger()
	if w.oneIn(3) {
		config.Name, config.Hold = "c-"+name, w.oneIn(3)
	}
	if w.copies && w.oneIn(4) {
		config.Operation, config.Hold, config.Start.Oldest = selector.Copy, false, w.stats.Queues[name].Config.History > 0
	}
	if w.oneIn(2) {
		config.Declare = new(w.queueConfig(name))
	}
	w.consume(name, config)
}

func (w *world) consume(queueName string, config edge.ConsumerConfig) {
	c := &consumer{world: w, holds: config.Hold}
	c.session = &core.Session{Sink: c}
	var err error
	c.info, err = w.core.Consume(c.session, strconv.FormatUint(w.Uint64(), 36), queueName, config)
	if w.trace("consumer %s of %s %s: %v", c.info.Name, queueName, described{config}, err); err == nil {
		w.consumers = append(w.consumers, c)
	}
}

// forgetAcksAfter takes back the acks that a crash has undone.
func (c *consumer) forgetAcksAfter(commit int) {
	for _, d := range slices.Concat(c.hand, c.past) {
		if d.ackedIn > commit {
			d.ackedIn = 0
		}
	}
}

// resume attaches a consumer again after a restart. It still knows its tags, and will try them.
func (w *world) resume(c *consumer) bool {
	c.session, c.ended = &core.Session{Sink: c}, false
	if _, err := w.core.Resume(c.session, c.info.ID); err != nil {
		return false
	}
	w.trace("%s is resumed", c.info.Name)
	if c.holds || c.info.Copy {
		c.hand, c.past = nil, nil
	}
	if len(c.hand) > 0 && w.oneIn(2) {
		w.say(c, c.take(0), link.Verdict{Op: link.Ack})
	}
	w.core.Took(c.session, 0)
	return true
}

func (w *world) someConsumer() *consumer {
	w.consumers = slices.DeleteFunc(w.consumers, func(c *consumer) bool { return c.ended })
	busy := slices.DeleteFunc(slices.Clone(w.consumers), func(c *consumer) bool { return len(c.hand) == 0 })
	switch {
	case len(busy) > 0 && !w.oneIn(8):
		return pick(w, busy...)
	case len(w.consumers) > 0:
		return pick(w, w.consumers...)
	}
	return nil
}

func (w *world) closeConsumer() {
	c := w.someConsumer()
	switch {
	case c == nil:
	case c.info.Lease > 0 && w.oneIn(2):
		w.trace("%s vanishes", c.info.Name)
		w.consumers = slices.DeleteFunc(w.consumers, func(other *consumer) bool { return other == c })
	default:
		w.trace("close %s: %v", c.info.Name, w.core.CloseConsumer(c.session, w.oneIn(3)))
	}
}

func (w *world) settle() {
	c := w.someConsumer()
	switch {
	case c == nil:
		w.attachConsumer()
	case c.info.Copy:
		w.core.Took(c.session, len(c.hand))
		c.hand = nil
	case len(c.past) > 0 && w.oneIn(6):
		w.say(c, pick(w, c.past...), link.Verdict{Op: pick(w, link.Ack, link.Ack, link.Release, link.Reject)})
	case len(c.hand) > 0 && w.burst && w.oneIn(3):
		for len(c.hand) > 1 {
			w.say(c, c.take(1), link.Verdict{Op: link.Ack})
		}
	case len(c.hand) > 0:
		w.settleOne(c, w.IntN(len(c.hand)))
	}
}

func (c *consumer) take(index int) *delivery {
	d := c.hand[index]
	c.hand, c.past = slices.Delete(c.hand, index, index+1), append(c.past, d)
	return d
}

func (w *world) settleOne(c *consumer, index int) {
	switch n := w.IntN(20); {
	case n < 9:
		w.say(c, c.take(index), link.Verdict{Op: link.Ack})
	case n < 12:
		w.forward(c, c.take(index))
	case n < 14:
		w.say(c, c.take(index), link.Verdict{Op: link.Reject, Detail: pick(w, "", "no good")})
	case n < 18:
		w.say(c, c.take(index), link.Verdict{Op: pick(w, link.Release, link.ReleaseAfter, link.Return), Delay: pick(w, 0, time.Second)})
	case n < 19:
		w.say(c, c.hand[index], link.Verdict{Op: pick(w, link.Extend, link.Keep)})
	default:
		c.take(index) // its verdict is lost
	}
}

func (w *world) say(c *consumer, d *delivery, v link.Verdict) {
	v.Tag = d.tag
	err := w.core.Post(c.session, []link.Verdict{v})
	w.trace("%s says %s of message %d, tag %d: %.40v", c.info.Name, verbs[v.Op], d.serial, d.tag, err)
	if err == nil && v.Op == link.Ack {
		w.noteAck(d)
	}
}

var verbs = [...]string{
	link.Ack: "ack", link.Release: "release", link.ReleaseAfter: "release after", link.Return: "return",
	link.Reject: "reject", link.Extend: "extend", link.Keep: "keep",
}

func (w *world) forward(c *consumer, d *delivery) {
	s := core.Settlement{Verdicts: []link.Verdict{{Op: link.Ack, Tag: d.tag}}}
	var serials []int
	for range 1 + w.IntN(2) {
		name := pick(w, w.names...)
		serial, entry := w.newEntry(name)
		serials, s.Queues, s.Publish = append(serials, serial), append(s.Queues, name), append(s.Publish, entry)
	}
	err := w.core.Settle(c.session, s)
	if w.trace("%s forwards message %d, tag %d, as %v to %v: %v", c.info.Name, d.serial, d.tag, serials, s.Queues, err); err != nil {
		return
	}
	w.require(d.ackedIn == 0, "message %d was forwarded after its ack", d.serial)
	w.note("forward")
	w.noteAck(d)
	for i, serial := range serials {
		w.require(s.Publish[i].Outcome != core.Refused, "message %d was left out of a forward", serial)
		w.noteOutcome(serial, &s.Publish[i], false)
	}
}
