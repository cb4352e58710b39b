package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
)

const renewalsPerLease = 4

// Consume attaches a consumer, and returns once that is durable. Its Owner is
// the client's user, whatever the config says. The client renews its lease, and
// resumes it when the engine has restarted: deliveries that were not settled by
// then come again.
func (c *Client) Consume(ctx context.Context, queueName string, config ConsumerConfig) (*Consumer, error) {
	err := config.Check()
	if config.Declare != nil {
		err = errors.Join(err, config.Declare.Check(queueName))
	}
	if err != nil {
		return nil, err
	}
	request, err := json.Marshal(wire.NewConsumerRequest(config))
	if err != nil {
		return nil, ErrInvalid.Withf("the consumer's settings cannot be sent: %v", err)
	}
	k := newCall(wire.KindConsume, 0, true)
	k.frame.Text(queueName)
	k.frame.Bytes(request)
	return c.attachConsumer(ctx, k)
}

// ResumeConsumer takes over the consumer with the given id, which an earlier
// process attached, within its lease. What was in that one's hand comes again.
func (c *Client) ResumeConsumer(ctx context.Context, id string) (*Consumer, error) {
	k := newCall(wire.KindResume, 0, true)
	k.frame.Text(id)
	k.frame.Uint(0)
	return c.attachConsumer(ctx, k)
}

func (c *Client) attachConsumer(ctx context.Context, k *call) (*Consumer, error) {
	con := &consumer{attachment: attachment{client: c}, inbox: link.NewInbox[Delivery]()}
	c.mu.Lock()
	con.number = c.nextID()
	c.mu.Unlock()
	k.frame.Edge = con.number
	k.finished = func() {
		if k.err = cmp.Or(k.err, con.readInfo(k.reply)); k.err != nil {
			con.discard(k)
			return
		}
		con.attached, c.consumers[con.number] = true, con
		con.renewal = time.AfterFunc(con.renewalInterval(), con.renew)
	}
	if _, err := c.do(ctx, k); err != nil {
		return nil, err
	}
	return (*Consumer)(link.NewOutbound(con, con.inbox, func(d *Delivery) uint64 { return d.Tag })), nil
}

// A consumer carries the calls of an edge.Consumer.
type consumer struct {
	attachment
	inbox *link.Inbox[Delivery]

	// The client's mutex guards these.
	renewal *time.Timer
	nextTag uint64 // after the latest that arrived
	resumed uint64 // the first tag that the user was not handed before the session was lost
	// unconfirmed holds the verdicts that may not be durable. The first sent of them were sent in this session.
	unconfirmed []link.Verdict
	sent        int
	confirming  bool
	frame       wire.Writer
	spare       []link.Verdict

	// Acks take only this mutex, after the client's if both.
	postMu   sync.Mutex
	posted   []link.Verdict
	taken    int
	flushing bool
	refusal  error
}

func (con *consumer) readInfo(reply *wire.Reader) error {
	if reply == nil {
		return ErrConsumerClosed
	}
	var info link.ConsumerInfo
	err := json.Unmarshal(reply.Bytes(), &info)
	if err == nil {
		con.inbox.SetInfo(info)
	}
	return err
}

// An arrival is a frame of deliveries.
type arrival struct {
	ackWait    time.Duration
	missed     int64
	deliveries []Delivery
}

func readArrival(frame *wire.Reader) arrival {
	return arrival{time.Duration(frame.Int()), frame.Int(), frame.Deliveries()}
}

func (con *consumer) receive(a arrival) {
	if n := len(a.deliveries); n > 0 {
		con.nextTag = a.deliveries[n-1].Tag + 1
	}
	con.inbox.SetAckWait(a.ackWait)
	con.inbox.SetMissed(a.missed)
	con.inbox.Put(a.deliveries)
}

func (con *consumer) renewalInterval() time.Duration {
	return cmp.Or(con.inbox.Info().Lease, edge.DefaultLease) / renewalsPerLease
}

func (con *consumer) renew() {
	con.client.mu.Lock()
	defer con.client.mu.Unlock()
	if con.err == nil {
		con.sendTook(true)
		con.renewal.Reset(con.renewalInterval())
	}
}

func (con *consumer) reachable() bool {
	return con.client.outage == nil && con.client.err == nil && con.attached
}

func (con *consumer) Close(ctx context.Context, forget bool) error {
	c := con.client
	c.mu.Lock()
	k := con.beginClose(forget)
	c.mu.Unlock()
	if k != nil {
		_, err := c.await(ctx, k)
		return err
	}
	if forget {
		if err := c.DeleteSelector(ctx, con.inbox.Info().Name); !errors.Is(err, ErrNoSelector) {
			return err
		}
	}
	return nil
}

// beginClose returns nil if the consumer has ended already. The client's mutex is held.
func (con *consumer) beginClose(forget bool) *call {
	if con.err != nil {
		return nil
	}
	con.refuse(cmp.Or[error](con.inbox.Err(), ErrConsumerClosed))
	con.flush()
	// It stays registered until the answer, so that a restart meanwhile does not lose its last acks.
	return con.closeCall(forget, func() { con.end(ErrConsumerClosed) })
}

func (con *consumer) refuse(err error) {
	con.err = cmp.Or(con.err, err)
	con.renewal.Stop()
	con.postMu.Lock()
	defer con.postMu.Unlock()
	con.refusal = con.err
}

// end is for a consumer that the engine no longer has. The client's mutex is held.
func (con *consumer) end(err error) {
	con.refuse(err)
	con.inbox.End(err)
	con.attached = false
	delete(con.client.consumers, con.number)
}

// detach drops what was prefetched, since the engine that lent it is gone. The client's mutex is held.
func (con *consumer) detach() {
	if con.sent = 0; !con.attached {
		return
	}
	con.attached, con.resumed = false, con.nextTag
	if con.inbox.Info().Copy {
		return
	}
	for ds, _ := con.inbox.TryTake(credit.Max); len(ds) > 0; ds, _ = con.inbox.TryTake(credit.Max) {
		con.resumed = min(con.resumed, ds[0].Tag)
	}
}

// resume announces the consumer if the session is new, and sends what the outage held back. The client's mutex is held.
func (con *consumer) resume() {
	if !con.attached {
		con.attached = true
		k := newCall(wire.KindResume, con.number, false)
		k.frame.Text(con.inbox.Info().ID)
		k.frame.Uint(con.resumed)
		k.finished = func() {
			// Without a reply, either this session goes on and the engine gets the frame, or the next one resumes again.
			if k.reply != nil {
				if err := cmp.Or(k.err, con.readInfo(k.reply)); err != nil {
					con.end(err)
				}
			}
		}
		con.client.begin(k)
	}
	con.flush()
	con.sendStatus()
}
