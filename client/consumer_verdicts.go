package client

import (
	"context"
	"slices"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// Post starts a goroutine to send the verdict. Those that are posted before it gets to run go with it.
func (con *consumer) Post(v link.Verdict) error {
	con.postMu.Lock()
	defer con.postMu.Unlock()
	if con.refusal != nil {
		return con.refusal
	}
	v.Detail = v.Detail[:min(len(v.Detail), deadletter.MaxDetailBytes)]
	con.posted = append(con.posted, v)
	con.flushSoon()
	return nil
}

func (con *consumer) Took(copies int) {
	if copies > 0 {
		con.postMu.Lock()
		defer con.postMu.Unlock()
		con.taken += copies
		con.flushSoon()
	}
}

func (con *consumer) flushSoon() {
	if !con.flushing {
		con.flushing = true
		go func() {
			con.client.mu.Lock()
			defer con.client.mu.Unlock()
			con.flush()
			con.sendTook(false)
		}()
	}
}

// flush sends the verdicts that this session has not had. The client's mutex is held.
func (con *consumer) flush() {
	reachable := con.reachable()
	con.postMu.Lock()
	posted := con.posted
	con.posted, con.flushing = con.spare[:0], false
	con.postMu.Unlock()
	con.spare = posted
	if reachable {
		con.send(con.unconfirmed[con.sent:])
		con.send(posted)
	}
	for _, v := range posted {
		if v.Op != link.Extend && v.Op != link.Keep {
			con.unconfirmed = append(con.unconfirmed, v)
		}
	}
	if reachable {
		con.sent = len(con.unconfirmed)
		con.confirm()
	}
}

func (con *consumer) send(verdicts []link.Verdict) {
	for part := range slices.Chunk(verdicts, 8*wire.BatchMessages) {
		con.frame.Head = wire.Head{Kind: wire.KindPost, Edge: con.number}
		con.frame.Reset()
		con.frame.Verdicts(part)
		con.client.stream.Send(&con.frame)
	}
}

// sendTook reports the copies that were taken. With always it also reports none, as a sign of life.
func (con *consumer) sendTook(always bool) {
	if !con.reachable() {
		return
	}
	con.postMu.Lock()
	taken := con.taken
	con.taken = 0
	con.postMu.Unlock()
	if taken > 0 || always {
		con.frame.Head = wire.Head{Kind: wire.KindTook, Edge: con.number}
		con.frame.Reset()
		con.frame.Uint(uint64(taken))
		con.client.stream.Send(&con.frame)
	}
}

// confirm learns, with one empty settlement at a time, which verdicts need not be sent to a restarted engine.
func (con *consumer) confirm() {
	if con.confirming || con.sent == 0 || con.err != nil || con.client.refusal != nil {
		return
	}
	k, count := newCall(wire.KindSettle, con.number, false), con.sent
	k.frame.Settlement(&link.Settlement{})
	k.finished = func() {
		if con.confirming = false; k.reply != nil {
			con.unconfirmed, con.sent = slices.Delete(con.unconfirmed, 0, count), con.sent-count
			con.confirm()
		}
	}
	con.confirming = true
	con.client.begin(k)
}

func (con *consumer) Settle(ctx context.Context, s link.Settlement) ([]queue.Receipt, error) {
	if err := checkCommit(len(s.Publish), s.State); err != nil {
		return nil, err
	}
	for i := range s.Publish {
		if err := con.client.checkSize(&s.Publish[i].Message); err != nil {
			return nil, err
		}
	}
	// Results are not deduplicated, and state goes only with the verdicts that it describes.
	k := newCall(wire.KindSettle, con.number, len(s.Publish) == 0 && len(s.State) == 0)
	k.frame.Settlement(&s)
	return con.commit(ctx, k, con.flush)
}
