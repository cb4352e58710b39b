package httpapi

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const maxPublishWait = time.Hour

// A patience is how long a publish waits, and for what.
type patience struct {
	wait      time.Duration
	untilPaid bool
}

func (c *call) patience() (patience, error) {
	wait, err := wire.Wait(c.r.Header)
	p := patience{wait: cmp.Or(parameter(c, "wait", units.ParseDuration), wait), untilPaid: c.query.Get("until") == "paid"}
	switch until := c.query.Get("until"); {
	case err != nil || c.badQuery != nil:
		return p, cmp.Or(err, c.badQuery)
	case p.wait > maxPublishWait:
		return p, queue.ErrInvalid.Withf("wait %s is not valid: use at most 1h", p.wait)
	case until != "" && until != "room" && until != "paid":
		return p, queue.ErrInvalid.Withf("until %.40q is not valid: use room or paid", until)
	case until != "" && p.wait == 0:
		return p, queue.ErrInvalid.Withf("until needs a limit: add one, as in wait=30s")
	}
	return p, nil
}

// A receipt is a queue.Receipt as HTTP tells it.
type receipt struct {
	ID      string        `json:"id,omitempty"`
	Outcome queue.Outcome `json:"outcome,omitempty"`
	// Paid is given only when the publish waited for payment.
	Paid  *bool       `json:"paid,omitempty"`
	Error *wire.Error `json:"error,omitempty"`
}

func (r receipt) status() int {
	switch {
	case r.Error != nil:
		return wire.Status(r.Error)
	case r.Paid != nil && !*r.Paid:
		return http.StatusAccepted
	}
	return http.StatusCreated
}

func (a *API) send(c *call, p patience, messages []queue.Message) ([]receipt, error) {
	for i := range messages {
		c.passTrace(&messages[i])
	}
	if err := a.Guard.CheckPublish(c.ctx, c.user, c.queue(), messages...); err != nil {
		return nil, err
	}
	ctx := c.ctx
	var options []edge.PublishOption
	if p.wait > 0 {
		waiting, stop := c.waiting()
		defer stop()
		ctx, stop = context.WithTimeout(waiting, p.wait)
		defer stop()
		options = append(options, edge.WaitForRoom())
	}
	if p.untilPaid {
		options = append(options, edge.WaitUntilPaid())
	}
	// The end of ctx gives up what waits, and the real outcomes follow.
	outcomes, err := a.Engine.PublishBatchAsync(ctx, c.queue(), messages, options...).Wait(context.WithoutCancel(ctx))
	if len(outcomes) != len(messages) {
		return nil, err
	}
	receipts := make([]receipt, len(outcomes))
	for i, outcome := range outcomes {
		receipts[i] = p.tell(c.queue(), outcome)
	}
	return receipts, nil
}

func (p patience) tell(name string, r queue.Receipt) receipt {
	told := receipt{Outcome: r.Outcome}
	if r.Outcome != "" {
		told.ID = r.ID
	}
	timedOut, cutShort := errors.Is(r.Err, context.DeadlineExceeded), errors.Is(r.Err, context.Canceled)
	switch {
	case p.untilPaid && r.Outcome != "" && (r.Err == nil || timedOut || cutShort):
		told.Paid = new(r.Err == nil)
	case timedOut:
		told.Error = wire.NewError(queue.ErrQueueFull.Withf("queue %q had no room for %s, and the message was not stored: try again, or consume from it", name, units.FormatDuration(p.wait)))
	case cutShort:
		told.Error = wire.NewError(queue.ErrUnavailable.Withf("the engine is stopping, and the message was not stored: try again shortly"))
	case r.Err != nil:
		told.Error = wire.NewError(r.Err)
	}
	return told
}

func (a *API) publish(c *call) error {
	p, err := c.patience()
	if err = cmp.Or(c.user.Check(access.Publish, c.queue()), err); err != nil {
		return err
	}
	header, err := c.envelopeHeaders()
	if err != nil {
		return err
	}
	body, err := c.body(a.Engine.MaxBodyBytes(), "send less, or start the engine with a larger --max-body")
	if err != nil {
		return err
	}
	m, err := wire.FromHTTP(header, body)
	if err != nil {
		return err
	}
	receipts, err := a.send(c, p, []queue.Message{m})
	if err != nil {
		return err
	}
	return reply(c, receipts[0].status(), receipts[0], nil)
}

var ownHeaders = []string{
	queue.HeaderID, queue.HeaderAddress, queue.HeaderReturnAddress, queue.HeaderGroup,
	queue.HeaderPriority, queue.HeaderTTL, queue.HeaderDelay, wire.HeaderWait,
}

// envelopeHeaders returns the request's Qengine-* headers, spelled as they were
// sent. An unknown one is refused, since a mistyped time to live must not go unnoticed.
func (c *call) envelopeHeaders() (http.Header, error) {
	var spelled map[string][]string
	if conn, ok := c.ctx.Value(connKey{}).(*conn); ok {
		spelled = conn.spellings.take()
	}
	header := http.Header{}
	for name, values := range c.r.Header {
		switch {
		case strings.HasPrefix(name, wire.HTTPHeaderPrefix) && len(spelled[name]) >= len(values):
			for i, value := range values {
				header[spelled[name][i]] = append(header[spelled[name][i]], value)
			}
		case strings.HasPrefix(name, wire.HTTPHeaderPrefix), slices.Contains(ownHeaders, name):
			header[name] = values
		case strings.HasPrefix(name, "Qengine-"):
			return nil, queue.ErrInvalid.Withf("%.60q is not a header of a publish%s: use %s, or %sNAME for a header of your own",
				name, suggest.Hint(name, slices.Values(ownHeaders)), strings.Join(ownHeaders, ", "), wire.HTTPHeaderPrefix)
		}
	}
	return header, nil
}

type batchRequest struct {
	Messages []wire.Message `json:"messages"`
}

type batchReply struct {
	Receipts []receipt `json:"receipts"`
}

func (a *API) publishBatch(c *call) error {
	p, err := c.patience()
	if err = cmp.Or(c.user.Check(access.Publish, c.queue()), err); err != nil {
		return err
	}
	var request batchRequest
	if err := readMessages(c, &request); err != nil {
		return err
	}
	if len(request.Messages) == 0 {
		return queue.ErrInvalid.Withf(`the request has no messages: send {"messages": [{"body": BASE64}, ...]}`)
	}
	if len(request.Messages) > link.MaxBatch {
		return queue.ErrTooLarge.Withf("the request has %d messages: send at most %d in one call", len(request.Messages), link.MaxBatch)
	}
	messages := make([]queue.Message, len(request.Messages))
	for i, m := range request.Messages {
		messages[i] = m.Message
		messages[i].TTL, messages[i].Delay = time.Duration(m.TTL), time.Duration(m.Delay)
	}
	receipts, err := a.send(c, p, messages)
	status := http.StatusCreated
	if slices.ContainsFunc(receipts, func(r receipt) bool { return r.status() != http.StatusCreated }) {
		status = http.StatusMultiStatus
	}
	return reply(c, status, batchReply{receipts}, err)
}
