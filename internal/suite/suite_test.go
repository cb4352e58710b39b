package suite

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// api is what an engine and a client have in common.
type api interface {
	ID() string
	MaxBodyBytes() int
	Close() error
	Done() <-chan struct{}
	Err() error

	Publish(context.Context, string, queue.Message, ...edge.PublishOption) (queue.Receipt, error)
	PublishAsync(context.Context, string, queue.Message, ...edge.PublishOption) edge.Pending
	PublishBatch(context.Context, string, []queue.Message, ...edge.PublishOption) ([]queue.Receipt, error)
	PublishBatchAsync(context.Context, string, []queue.Message, ...edge.PublishOption) edge.PendingBatch
	Consume(context.Context, string, edge.ConsumerConfig) (*edge.Consumer, error)
	ResumeConsumer(context.Context, string) (*edge.Consumer, error)
	Produce(context.Context, string, edge.ProducerConfig) (*edge.Producer, error)
	DeleteProducer(context.Context, string) error

	DeclareQueue(context.Context, string, queue.Config) error
	Queue(context.Context, string) (queue.Config, error)
	DeleteQueue(context.Context, string, queue.DeleteOptions) error
	DeclareSelector(context.Context, selector.Config) error
	Selector(context.Context, string) (selector.Config, error)
	DeleteSelector(context.Context, string) error
	SetCredit(context.Context, string, int) error
	SetPaused(context.Context, string, bool) error
	Apply(context.Context, graph.Definition, graph.ApplyOptions) (graph.Changes, error)
	Graph(context.Context) (graph.Definition, error)
	Stats(context.Context) (graph.Stats, error)
	Peek(context.Context, string, queue.PeekOptions) (queue.Page, error)
	Redrive(context.Context, string, deadletter.RedriveOptions) (deadletter.RedriveResult, error)
	Why(context.Context, string) (graph.Explanation, error)
	WhyMessage(context.Context, string, string) (graph.Explanation, error)
	Audit(context.Context) (credit.Audit, error)
}

// A world is one test's engine, with verbs that end the test when they fail.
type world struct {
	api
	t   *testing.T
	ctx context.Context
}

// both runs the test against each, and then audits the books.
func both(t *testing.T, test func(*testing.T, world)) {
	t.Parallel()
	run := func(t *testing.T, subject api) {
		w := world{subject, t, apitest.Context(t)}
		if test(t, w); subject.Err() == nil {
			audit, err := w.Audit(w.ctx)
			if w.ok(err); !audit.Balanced {
				t.Errorf("the books do not balance: %q", audit.Problems)
			}
		}
	}
	options := engine.Options{InMemory: true}
	t.Run("engine", func(t *testing.T) {
		t.Parallel()
		e, err := engine.Open("", options)
		apitest.OK(t, err)
		t.Cleanup(func() { apitest.OK(t, e.Close()) })
		run(t, e)
	})
	t.Run("client", func(t *testing.T) {
		t.Parallel()
		run(t, apitest.Start(t, apitest.Options{Engine: options}).Client(client.Options{}))
	})
}

func (w world) ok(err error) {
	w.t.Helper()
	apitest.OK(w.t, err)
}

func (w world) fails(err, want error, words ...string) {
	w.t.Helper()
	apitest.Fails(w.t, err, want, words...)
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	apitest.Equal(t, got, want)
}

func errOf[T any](_ T, err error) error { return err }

func (w world) declare(name string, config queue.Config) {
	w.t.Helper()
	w.ok(w.DeclareQueue(w.ctx, name, config))
}

func (w world) link(config selector.Config) {
	w.t.Helper()
	w.ok(w.DeclareSelector(w.ctx, config))
}

func text(body string) queue.Message { return queue.Message{Body: []byte(body)} }

// publish publishes each word as a message.
func (w world) publish(name, words string) {
	w.t.Helper()
	for word := range strings.FieldsSeq(words) {
		w.send(name, text(word))
	}
}

func (w world) send(name string, m queue.Message) queue.Receipt {
	w.t.Helper()
	receipt, err := w.Publish(w.ctx, name, m)
	w.ok(err)
	return receipt
}

func (w world) consume(name string, config edge.ConsumerConfig) *edge.Consumer {
	w.t.Helper()
	c, err := w.Consume(w.ctx, name, config)
	w.ok(err)
	return c
}

func (w world) produce(name string, config edge.ProducerConfig) *edge.Producer {
	w.t.Helper()
	p, err := w.Produce(w.ctx, name, config)
	w.ok(err)
	return p
}

// next takes the next delivery, which must have the given body.
func (w world) next(c *edge.Consumer, body string) *edge.Delivery {
	w.t.Helper()
	d, err := c.Next(w.ctx)
	w.ok(err)
	equal(w.t, string(d.Body), body)
	return d
}

// work takes and acks a delivery for each word.
func (w world) work(c *edge.Consumer, words string) {
	w.t.Helper()
	for word := range strings.FieldsSeq(words) {
		w.ok(w.next(c, word).ConfirmAck(w.ctx))
	}
}

func (w world) stats() graph.Stats {
	w.t.Helper()
	stats, err := w.Stats(w.ctx)
	w.ok(err)
	return stats
}

// holds waits until the queue has so many messages waiting and outstanding.
func (w world) holds(name string, waiting, outstanding int64) {
	w.t.Helper()
	w.until(fmt.Sprintf("%s has %d waiting and %d outstanding", name, waiting, outstanding), func(s graph.Stats) bool {
		q, exists := s.Queues[name]
		return exists && q.Waiting == waiting && q.Outstanding == outstanding
	})
}

func (w world) until(what string, holds func(graph.Stats) bool) {
	w.t.Helper()
	apitest.Eventually(w.t, what, func() bool { return holds(w.stats()) })
}

func (w world) peek(name string, options queue.PeekOptions) []queue.Entry {
	w.t.Helper()
	page, err := w.Peek(w.ctx, name, options)
	w.ok(err)
	return page.Entries
}

func bodies(entries []queue.Entry) string {
	var words []string
	for _, entry := range entries {
		words = append(words, string(entry.Body))
	}
	return strings.Join(words, " ")
}

// deadLetter waits for the queue's only message, and returns its exception.
func (w world) deadLetter(name string) deadletter.Exception {
	w.t.Helper()
	w.holds(name, 1, 0)
	x, _ := deadletter.Of(w.peek(name, queue.PeekOptions{})[0].Message)
	return x
}

func (w world) await(what string, done <-chan struct{}) {
	w.t.Helper()
	select {
	case <-done:
	case <-w.ctx.Done():
		w.t.Fatalf("gave up waiting until %s", what)
	}
}

func (w world) stillPending(p edge.Pending) {
	w.t.Helper()
	select {
	case <-p.Done():
		w.t.Fatalf("the publish has its receipt too early: %v", errOf(p.Wait(w.ctx)))
	default:
	}
}
