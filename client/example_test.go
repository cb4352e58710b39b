package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

func Example() {
	ctx := context.Background()
	c, err := client.Connect(ctx, os.Getenv("QENGINE_URL"), client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if err := c.DeclareQueue(ctx, "orders", queue.Config{}); err != nil {
		log.Fatal(err)
	}
	receipt, err := c.Publish(ctx, "orders", queue.Message{Address: "orders.eu", Body: []byte("two teapots")})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(receipt.Outcome)

	consumer, err := c.Consume(ctx, "orders", client.ConsumerConfig{Credit: 32})
	if err != nil {
		log.Fatal(err)
	}
	for d, err := range consumer.Deliveries(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s\n", d.Address, d.Body)
		if err := d.Ack(); err != nil {
			log.Fatal(err)
		}
		break
	}
	// Output:
	// stored
	// orders.eu: two teapots
}

// Publishes that are under way together share packets and syncs.
func ExampleClient_PublishAsync() {
	ctx := context.Background()
	c, err := client.Connect(ctx, os.Getenv("QENGINE_URL"), client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if err := c.DeclareQueue(ctx, "readings", queue.Config{Limit: 1000}); err != nil {
		log.Fatal(err)
	}

	var pending []client.Pending
	for i := range 1003 {
		pending = append(pending, c.PublishAsync(ctx, "readings", queue.Message{Body: fmt.Append(nil, i)}))
	}
	var stored, refused int
	for _, p := range pending {
		switch _, err := p.Wait(ctx); {
		case err == nil:
			stored++
		case errors.Is(err, client.ErrQueueFull):
			refused++
		default:
			log.Fatal(err)
		}
	}
	fmt.Println(stored, "stored,", refused, "refused")
	// Output: 1000 stored, 3 refused
}

// A worker acks each job and publishes its result in one commit.
func ExampleClient_Consume() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	c, err := client.Connect(ctx, os.Getenv("QENGINE_URL"), client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if err := c.DeclareQueue(ctx, "results", queue.Config{}); err != nil {
		log.Fatal(err)
	}

	worker, err := c.Consume(ctx, "jobs", client.ConsumerConfig{Declare: &queue.Config{}})
	if err != nil {
		log.Fatal(err)
	}
	drained := make(chan error)
	go func() {
		drained <- worker.Handle(ctx, func(ctx context.Context, d *client.Delivery) error {
			result := queue.Message{Body: []byte(strings.ToUpper(string(d.Body)))}
			_, err := d.Forward(ctx, edge.Outgoing{Queue: "results", Message: result})
			return err
		}, edge.HandleOptions{Concurrency: 4})
	}()

	if _, err := c.Publish(ctx, "jobs", queue.Message{Body: []byte("shout")}, edge.WaitUntilPaid()); err != nil {
		log.Fatal(err)
	}
	page, err := c.Peek(ctx, "results", queue.PeekOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", page.Entries[0].Body)
	stop()
	if err := <-drained; err != nil {
		log.Fatal(err)
	}
	// Output: SHOUT
}
