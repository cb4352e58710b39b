package client

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

type nothing struct{}

func callVerb[In any](ctx context.Context, c *Client, verb, name string, in In) (*wire.Reader, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, ErrInvalid.Withf("the call cannot be sent: %v", err)
	}
	// The second time, these would report something else, or act on what has been made since.
	once := verb == wire.VerbDeleteQueue || verb == wire.VerbDeleteSelector || verb == wire.VerbDeleteProducer || verb == wire.VerbRedrive
	k := newCall(wire.KindCall, 0, !once)
	k.frame.Text(verb)
	k.frame.Text(name)
	k.frame.Bytes(body)
	return c.do(ctx, k)
}

func ask[Out, In any](ctx context.Context, c *Client, verb, name string, in In) (out Out, err error) {
	reply, err := callVerb(ctx, c, verb, name, in)
	if err != nil {
		return out, err
	}
	err = readAnswer(reply, &out)
	return out, err
}

func readAnswer[Out any](reply *wire.Reader, out *Out) error {
	if err := json.Unmarshal(reply.Bytes(), out); err != nil {
		return fmt.Errorf("reading the engine's answer, which may be of a newer version: %w", err)
	}
	return nil
}

func tell[In any](ctx context.Context, c *Client, verb, name string, in In) error {
	_, err := callVerb(ctx, c, verb, name, in)
	return err
}

// DeclareQueue creates the queue or replaces its settings, and returns once that is durable.
func (c *Client) DeclareQueue(ctx context.Context, name string, config queue.Config) error {
	if err := config.Check(name); err != nil {
		return err
	}
	return tell(ctx, c, wire.VerbPutQueue, name, config)
}

// Queue returns a queue's settings, as they were declared.
func (c *Client) Queue(ctx context.Context, name string) (queue.Config, error) {
	return ask[queue.Config](ctx, c, wire.VerbGetQueue, name, nothing{})
}

// DeleteQueue deletes a queue and the selectors from and into it, and returns
// once that is durable. One that holds messages of its own needs options.
func (c *Client) DeleteQueue(ctx context.Context, name string, options queue.DeleteOptions) error {
	return tell(ctx, c, wire.VerbDeleteQueue, name, options)
}

// DeclareSelector creates or replaces a selector, and returns once that is durable.
func (c *Client) DeclareSelector(ctx context.Context, config selector.Config) error {
	if err := config.Check(); err != nil {
		return err
	}
	return tell(ctx, c, wire.VerbPutSelector, config.Name, config)
}

// Selector returns a selector's settings. A consumer's have no target.
func (c *Client) Selector(ctx context.Context, name string) (selector.Config, error) {
	return ask[selector.Config](ctx, c, wire.VerbGetSelector, name, nothing{})
}

// DeleteSelector deletes a selector or consumer, whose unpaid messages return to its queue.
func (c *Client) DeleteSelector(ctx context.Context, name string) error {
	return tell(ctx, c, wire.VerbDeleteSelector, name, nothing{})
}

// SetCredit changes the window of a selector or consumer. Here 0 means none.
func (c *Client) SetCredit(ctx context.Context, name string, window int) error {
	return tell(ctx, c, wire.VerbCredit, name, wire.CreditRequest{Credit: &window})
}

// SetPaused pauses or resumes a selector or consumer.
func (c *Client) SetPaused(ctx context.Context, name string, paused bool) error {
	if paused {
		return tell(ctx, c, wire.VerbPause, name, nothing{})
	}
	return tell(ctx, c, wire.VerbResume, name, nothing{})
}

// DeleteProducer deletes a named producer, with its books and state.
func (c *Client) DeleteProducer(ctx context.Context, name string) error {
	return tell(ctx, c, wire.VerbDeleteProducer, name, nothing{})
}

// Apply makes the graph what d declares, all or nothing. It removes what an
// earlier Apply declared and d does not, and never deletes messages. The
// daemon's users and bridges stay, unless d has an Annex.
func (c *Client) Apply(ctx context.Context, d graph.Definition, options graph.ApplyOptions) (graph.Changes, error) {
	if err := d.Check(); err != nil {
		return graph.Changes{}, err
	}
	if d.Queues == nil {
		d.Queues = map[string]queue.Config{}
	}
	return ask[graph.Changes](ctx, c, wire.VerbApply, "", wire.ApplyRequest{Definition: d, ApplyOptions: options})
}

// Graph returns every queue, and every selector between queues, as they are now.
func (c *Client) Graph(ctx context.Context) (graph.Definition, error) {
	return ask[graph.Definition](ctx, c, wire.VerbGraph, "", nothing{})
}

// Stats describes the queues that the client's user has a right on.
func (c *Client) Stats(ctx context.Context) (graph.Stats, error) {
	return ask[graph.Stats](ctx, c, wire.VerbStats, "", nothing{})
}

// Audit recounts the books from the store.
func (c *Client) Audit(ctx context.Context) (credit.Audit, error) {
	return ask[credit.Audit](ctx, c, wire.VerbAudit, "", nothing{})
}

// Redrive sends a queue's dead letters back to where they failed.
func (c *Client) Redrive(ctx context.Context, queueName string, options deadletter.RedriveOptions) (deadletter.RedriveResult, error) {
	return ask[deadletter.RedriveResult](ctx, c, wire.VerbRedrive, queueName, options)
}

// Peek returns a page of a queue's messages or history, and changes nothing.
func (c *Client) Peek(ctx context.Context, queueName string, options queue.PeekOptions) (page queue.Page, err error) {
	reply, err := callVerb(ctx, c, wire.VerbPeek, queueName, options)
	if err != nil {
		return page, err
	}
	if err := readAnswer(reply, &page); err != nil {
		return queue.Page{}, err
	}
	messages := reply.Messages()
	for i := range min(len(messages), len(page.Entries)) {
		page.Entries[i].Message = messages[i]
	}
	return page, reply.Err()
}
