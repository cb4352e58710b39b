package core_test

import (
	"slices"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func (w *world) declareQueue(name string, config queue.Config) {
	id := w.queueNamed(name)
	if config = config.WithDefaults(); id == nobody {
		w.queues = append(w.queues, refQueue{Config: config, name: name, ids: map[string]time.Duration{}})
		return
	}
	q := &w.queues[id]
	lowered := config.MaxAttempts < q.MaxAttempts
	q.Config, q.history = config, q.history[max(0, len(q.history)-int(config.History)):]
	for _, m := range w.waitingIn(id) {
		if lowered && m.state != queue.Parked && w.exhausted(m.last()) {
			m.park(deadletter.MaxAttempts)
		}
	}
}

func (w *world) waitingIn(q int) (waiting []*refMessage) {
	for _, p := range w.contents(q) {
		if p.stop == p.last() && p.state != queue.Lent {
			waiting = append(waiting, p.refMessage)
		}
	}
	return waiting
}

func (w *world) addSelector(s refSelector) {
	w.selectors = append(w.selectors, s)
	for _, m := range w.waitingIn(s.from) {
		held := m.state == queue.Ready || m.state == queue.Retrying
		if s.When == selector.Default && held && w.judge(m.last(), true) == goesToDefault {
			m.park(deadletter.Unroutable)
		}
	}
}

// deleteSelector may leave its queue to destroy itself, which selfDestruct then does.
func (w *world) deleteSelector(id int) (bereft []int) {
	s := &w.selectors[id]
	s.deleted = true
	for _, m := range w.loans(id) {
		switch {
		case s.to == nobody:
			w.giveBack(m)
		case m.state != queue.Lent:
			w.goHome(m)
		}
	}
	if s.When != "" {
		return nil
	}
	return []int{s.from}
}

func (w *world) selfDestruct(bereft []int) {
	for ; len(bereft) > 0; bereft = bereft[1:] {
		id := bereft[0]
		q := &w.queues[id]
		if q.deleted || !q.SelfDestruct || len(w.selectorsWhere(func(s *refSelector) bool { return s.from == id && s.When == "" })) > 0 {
			continue
		}
		for _, s := range w.selectorsWhere(func(s *refSelector) bool { return s.from == id && s.When == selector.DeadLetter }) {
			q.heir, q.bounces = w.selectors[s].Target(), w.selectors[s].Bounce != ""
		}
		q.destroyed = true
		bereft = append(bereft, w.closeQueue(id)...)
	}
}

func (w *world) closeQueue(id int) (bereft []int) {
	q := &w.queues[id]
	q.deleted, q.line, q.history, q.History = true, nil, nil, 0
	for _, s := range w.selectorsWhere(func(s *refSelector) bool { return s.from == id || s.to == id }) {
		bereft = append(bereft, w.deleteSelector(s)...)
	}
	return bereft
}

func (w *world) deleteQueue(id int, options queue.DeleteOptions) error {
	if options == (queue.DeleteOptions{}) && slices.ContainsFunc(w.messages, func(m *refMessage) bool { return m.stops[0].queue == id }) {
		return queue.ErrNotEmpty
	}
	w.queues[id].discards, w.queues[id].heir = options.Discard, options.MoveTo
	w.selfDestruct(w.closeQueue(id))
	return nil
}

// publish is rules 1, 5 and 6. The message's times count from now.
func (w *world) publish(name string, m refMessage, diverts bool) error {
	t, id := tripOf(m), w.queueNamed(name)
	if t.due += w.now; t.at.expires > 0 {
		t.at.expires += w.now
	}
	if id == nobody {
		if w.hasRoom(deadLetterID) {
			w.accepted++
			w.land(t.raise(deadletter.NoQueue, name).to(deadLetterID, true), true)
		}
		return queue.ErrNoQueue
	}
	if w.queues[id].ids[m.id] > w.now {
		return nil
	}
	find := w.findRoom
	if diverts {
		find = w.findRoomOrDivert
	}
	t, ok := find(t.to(id, false))
	if !ok {
		return queue.ErrQueueFull
	}
	if len(t.through) == 0 && w.judge(&t.at, false) == isUnroutable {
		if _, ok := w.raiseThrough(t, selector.DeadLetter, deadletter.Unroutable); !ok {
			return queue.ErrUnroutable
		}
	}
	if q := &w.queues[id]; m.id != "" {
		q.ids[m.id] = w.now + q.DedupeWindow
	}
	w.accepted++
	w.land(t, false)
	return nil
}

func (w *world) inHand(r receipt) *refMessage {
	if i := slices.IndexFunc(w.messages, func(m *refMessage) bool { return m.state == queue.Lent && m.hand == r }); i >= 0 {
		return w.messages[i]
	}
	return nil
}

func (w *world) ack(r receipt) error {
	s, m := &w.selectors[r.consumer], w.inHand(r)
	if m == nil {
		i := slices.IndexFunc(w.messages, func(m *refMessage) bool { return m.last().lapsed == r })
		if i < 0 {
			return queue.ErrStaleDelivery
		}
		m = w.messages[i]
		s.returned--
	}
	s.paid++
	w.process(m)
	return nil
}

func (w *world) release(m *refMessage, delay time.Duration) {
	m.last().suspect = false
	w.fail(m, false, delay)
}

func (w *world) reject(m *refMessage) {
	w.lapse(m)
	at := m.last()
	if at.attempts, at.lapsed = at.attempts+1, (receipt{}); at.queue == deadLetterID {
		w.retry(m, w.queues[deadLetterID].MaxBackoff)
	} else {
		m.park(deadletter.Rejected)
	}
}

// vacate empties a consumer's hand.
func (w *world) vacate(id int, died bool) {
	hand := w.loans(id)
	for _, m := range hand {
		if died {
			w.fail(m, len(hand) > 1, 0)
		} else {
			w.giveBack(m)
		}
	}
}

func (w *world) closeConsumer(id int) {
	s := &w.selectors[id]
	s.attached, s.absentUntil = false, 0
	if w.vacate(id, false); !s.named {
		w.selfDestruct(w.deleteSelector(id))
	}
}

// redrive sends back the first dead letter of a queue that can go.
func (w *world) redrive(q int) {
	for _, m := range w.waitingIn(q) {
		e := m.last().envelope
		if to := w.queueNamed(e.failedIn); to != nobody && w.hasRoom(to) {
			t := tripOf(m.lifted())
			t.due, t.at = 0, stop{queue: to, envelope: envelope{address: e.savedAddress, returnAddress: e.savedReturn}}
			w.pay(m, false)
			w.land(t, true)
			return
		}
	}
}

const remoteLease = 1000 * time.Hour

func (w *world) crash() {
	for id := range w.queues {
		q := &w.queues[id]
		if q.line = nil; q.Memory {
			q.history, q.ids = nil, map[string]time.Duration{}
		}
	}
	for _, m := range slices.Clone(w.messages) {
		m.last().lapsed = receipt{}
		i := slices.IndexFunc(m.stops, func(at stop) bool { return w.queues[at.queue].Memory })
		if i < 0 {
			continue
		}
		if m.state == queue.Lent {
			w.lapse(m)
		}
		if w.cut(m, i); i == 0 {
			w.discard(m)
		} else {
			w.goHome(m)
		}
	}
	for _, id := range w.selectorsWhere(func(s *refSelector) bool { return s.to == nobody }) {
		s := &w.selectors[id]
		if w.vacate(id, !s.remote); s.attached || s.absentUntil != 0 {
			if s.attached, s.absentUntil = false, w.now+edge.DefaultLease; s.remote {
				s.absentUntil = w.now + remoteLease
			}
		}
	}
}

// nextTimer returns the first moment up to limit at which something is due.
func (w *world) nextTimer(limit time.Duration) time.Duration {
	times := []time.Duration{limit}
	for _, m := range w.messages {
		times = append(times, m.due, m.deadline, m.last().expires)
	}
	for _, s := range w.selectors {
		times = append(times, s.absentUntil)
	}
	return slices.Min(slices.DeleteFunc(times, func(t time.Duration) bool { return t <= w.now }))
}
