package engine_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func exitOn(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// openWith returns an engine in memory that has the named queues.
func openWith(names ...string) *engine.Engine {
	e, err := engine.Open("", engine.Options{InMemory: true})
	exitOn(err)
	for _, name := range names {
		exitOn(e.DeclareQueue(context.Background(), name, queue.Config{}))
	}
	return e
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "qengine")
	exitOn(err)
	defer os.RemoveAll(dir)

	e, err := engine.Open(dir, engine.Options{})
	exitOn(err)
	defer e.Close()
	exitOn(e.DeclareQueue(ctx, "orders", queue.Config{}))

	receipt, err := e.Publish(ctx, "orders", queue.Message{Body: []byte("two pizzas")})
	exitOn(err)
	fmt.Println(receipt.Outcome)

	c, err := e.Consume(ctx, "orders", engine.ConsumerConfig{Credit: 32})
	exitOn(err)
	defer c.Close()
	for d, err := range c.Deliveries(ctx) {
		exitOn(err)
		fmt.Println(string(d.Body))
		exitOn(d.Ack())
		break
	}
	// Output:
	// stored
	// two pizzas
}

// A selector lends no more than its credit, so the backlog stays in the first queue.
func ExampleEngine_Apply() {
	ctx, e := context.Background(), openWith()
	defer e.Close()
	_, err := e.Apply(ctx, graph.Definition{
		Queues: map[string]queue.Config{"orders": {}, "packing": {}, "audit": {}},
		Selectors: []selector.Config{
			{Name: "pack", From: "orders", Match: "orders.>", Move: "packing", Credit: 2},
			{Name: "tap", From: "orders", Copy: "audit"},
		},
	}, graph.ApplyOptions{})
	exitOn(err)
	for range 5 {
		_, err := e.Publish(ctx, "orders", queue.Message{Address: "orders.eu"})
		exitOn(err)
	}
	stats, err := e.Stats(ctx)
	exitOn(err)
	for _, name := range []string{"orders", "packing", "audit"} {
		fmt.Printf("%s: %d waiting, %d outstanding\n", name, stats.Queues[name].Waiting, stats.Queues[name].Outstanding)
	}
	// Output:
	// orders: 3 waiting, 2 outstanding
	// packing: 2 waiting, 0 outstanding
	// audit: 5 waiting, 0 outstanding
}

// Pipelined publishes share their syncs.
func ExampleEngine_PublishAsync() {
	ctx, e := context.Background(), openWith("events")
	defer e.Close()
	var pending []engine.Pending
	for i := range 1000 {
		pending = append(pending, e.PublishAsync(ctx, "events", queue.Message{Body: fmt.Append(nil, i)}, edge.WaitForRoom()))
	}
	outcomes := map[queue.Outcome]int{}
	for _, p := range pending {
		receipt, err := p.Wait(ctx)
		exitOn(err)
		outcomes[receipt.Outcome]++
	}
	fmt.Println(outcomes)
	// Output: map[stored:1000]
}

// Each message has a receipt of its own.
func ExampleEngine_PublishBatch() {
	ctx, e := context.Background(), openWith()
	defer e.Close()
	exitOn(e.DeclareQueue(ctx, "orders", queue.Config{Limit: 1}))
	receipts, err := e.PublishBatch(ctx, "orders", []queue.Message{{ID: "order-1"}, {ID: "order-1"}, {ID: "order-2"}})
	fmt.Println(receipts[0].Outcome, receipts[1].Outcome, errors.Is(err, engine.ErrQueueFull))
	// Output: stored duplicate true
}

// The handler loop acks, retries or dead-letters by the handler's result, and the publisher here waits for that.
func ExampleEngine_Consume_handler() {
	e := openWith("jobs")
	defer e.Close()
	ctx, stop := context.WithCancel(context.Background())
	c, err := e.Consume(ctx, "jobs", engine.ConsumerConfig{})
	exitOn(err)
	go func() {
		defer stop()
		_, err := e.Publish(ctx, "jobs", queue.Message{Body: []byte("resize cat.png")}, edge.WaitUntilPaid())
		exitOn(err)
		fmt.Println("paid")
	}()
	exitOn(c.Handle(ctx, func(_ context.Context, d *engine.Delivery) error {
		fmt.Println(string(d.Body))
		return nil
	}, edge.HandleOptions{Concurrency: 4}))
	// Output:
	// resize cat.png
	// paid
}

// Forward acks a delivery and publishes its result in one commit.
func ExampleEngine_Consume_forward() {
	ctx, e := context.Background(), openWith("orders", "invoices")
	defer e.Close()
	_, err := e.Publish(ctx, "orders", queue.Message{Body: []byte("two pizzas")})
	exitOn(err)
	c, err := e.Consume(ctx, "orders", engine.ConsumerConfig{})
	exitOn(err)
	d, err := c.Next(ctx)
	exitOn(err)
	_, err = d.Forward(ctx, edge.Outgoing{Queue: "invoices", Message: queue.Message{Body: fmt.Appendf(nil, "invoice for %s", d.Body)}})
	exitOn(err)

	page, err := e.Peek(ctx, "invoices", queue.PeekOptions{})
	exitOn(err)
	fmt.Println(string(page.Entries[0].Body))
	// Output: invoice for two pizzas
}

// A producer has a window, and is paid when its messages are processed.
func ExampleEngine_Produce() {
	ctx, e := context.Background(), openWith("orders")
	defer e.Close()
	p, err := e.Produce(ctx, "orders", engine.ProducerConfig{Credit: 8})
	exitOn(err)
	_, err = p.Publish(ctx, queue.Message{})
	exitOn(err)
	account, _ := p.Account()
	fmt.Println("credit before the ack:", account.Left())

	c, err := e.Consume(ctx, "orders", engine.ConsumerConfig{})
	exitOn(err)
	d, err := c.Next(ctx)
	exitOn(err)
	exitOn(d.Ack())
	exitOn(p.WaitUntilPaid(ctx))
	account, _ = p.Account()
	fmt.Println("and after:", account.Left())
	// Output:
	// credit before the ack: 7
	// and after: 8
}

func ExampleEngine_Redrive() {
	ctx, e := context.Background(), openWith("jobs")
	defer e.Close()
	_, err := e.Publish(ctx, "jobs", queue.Message{})
	exitOn(err)
	c, err := e.Consume(ctx, "jobs", engine.ConsumerConfig{})
	exitOn(err)
	d, err := c.Next(ctx)
	exitOn(err)
	exitOn(d.Reject("the printer is on fire"))

	page, err := e.Peek(ctx, queue.DeadLetter, queue.PeekOptions{})
	exitOn(err)
	exception, _ := deadletter.Of(page.Entries[0].Message)
	fmt.Printf("%s in %s: %s\n", exception.Reason, exception.Queue, exception.Detail)

	result, err := e.Redrive(ctx, queue.DeadLetter, deadletter.RedriveOptions{})
	exitOn(err)
	fmt.Println("sent back:", result.Targets)
	// Output:
	// rejected in jobs: the printer is on fire
	// sent back: map[jobs:1]
}
