package bridge_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/bridge"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// setUp starts a NATS server, connects to it, and opens an engine with the queue "orders".
func setUp(ctx context.Context) (e *engine.Engine, nc *nats.Conn, stop func()) {
	dir, err := os.MkdirTemp("", "qengine")
	check(err)
	s, err := server.NewServer(&server.Options{DontListen: true, NoSigs: true, JetStream: true, StoreDir: dir})
	check(err)
	s.Start()
	nc, err = nats.Connect("", nats.InProcessServer(s), nats.MaxReconnects(-1), nats.Timeout(time.Minute))
	check(err)
	e, err = engine.Open(dir+"/engine", engine.Options{})
	check(err)
	check(e.DeclareQueue(ctx, "orders", queue.Config{}))
	return e, nc, func() {
		check(e.Close())
		nc.Close()
		s.Shutdown()
		check(os.RemoveAll(dir))
	}
}

// A request is answered with its receipt, once the message is durable.
func ExampleFromSubject() {
	ctx := context.Background()
	e, nc, stop := setUp(ctx)
	defer stop()

	in, err := bridge.FromSubject(ctx, e, nc, bridge.FromSubjectConfig{Subject: "shop.orders.>", Queue: "orders"})
	check(err)
	defer in.Close()

	order := &nats.Msg{Subject: "shop.orders.eu", Header: nats.Header{nats.MsgIdHdr: {"order-7"}}, Data: []byte("tea")}
	for range 2 {
		receipt, err := nc.RequestMsg(order, time.Minute)
		check(err)
		fmt.Println(string(receipt.Data))
	}
	// Output:
	// {"id":"order-7","outcome":"stored"}
	// {"id":"order-7","outcome":"duplicate"}
}

// A NATS service that is backed by a queue: a worker answers by publishing to the return address.
func ExampleFromSubject_replies() {
	ctx := context.Background()
	e, nc, stop := setUp(ctx)
	defer stop()

	in, err := bridge.FromSubject(ctx, e, nc, bridge.FromSubjectConfig{Subject: "shop.quote", Queue: "orders", Replies: true})
	check(err)
	defer in.Close()

	worker, err := e.Consume(ctx, "orders", edge.ConsumerConfig{})
	check(err)
	defer worker.Close()
	go func() {
		_ = worker.Handle(ctx, func(ctx context.Context, d *edge.Delivery) error {
			quote := queue.Message{Body: fmt.Appendf(nil, "%s costs 3", d.Body)}
			_, err := d.Forward(ctx, edge.Outgoing{Queue: d.ReturnAddress, Message: quote})
			return err
		}, edge.HandleOptions{})
	}()

	answer, err := nc.Request("shop.quote", []byte("tea"), time.Minute)
	check(err)
	fmt.Println(string(answer.Data))
	// Output: tea costs 3
}

func ExampleFromStream() {
	ctx := context.Background()
	e, nc, stop := setUp(ctx)
	defer stop()
	js, err := jetstream.New(nc)
	check(err)
	_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "ORDERS", Subjects: []string{"shop.>"}})
	check(err)
	_, err = js.Publish(ctx, "shop.orders.eu", []byte("tea"))
	check(err)

	in, err := bridge.FromStream(ctx, e, nc, bridge.FromStreamConfig{Stream: "ORDERS", Queue: "orders"})
	check(err)
	defer in.Close()

	consumer, err := e.Consume(ctx, "orders", edge.ConsumerConfig{})
	check(err)
	d, err := consumer.Next(ctx)
	check(err)
	fmt.Println(d.Address, string(d.Body))
	check(d.Ack())
	// Output: shop.orders.eu tea
}

// The responder's answer pays for the message.
func ExampleToSubject() {
	ctx := context.Background()
	e, nc, stop := setUp(ctx)
	defer stop()
	_, err := nc.Subscribe("warehouse.>", func(m *nats.Msg) {
		fmt.Println(m.Subject, string(m.Data))
		check(m.Respond(nil))
	})
	check(err)

	out, err := bridge.ToSubject(ctx, e, nc, bridge.ToSubjectConfig{Queue: "orders", Subject: "warehouse.@address", Confirm: bridge.ConfirmReply})
	check(err)
	defer out.Close()

	_, err = e.Publish(ctx, "orders", queue.Message{Address: "eu", Body: []byte("tea")}, edge.WaitUntilPaid())
	check(err)
	fmt.Println("paid")
	// Output:
	// warehouse.eu tea
	// paid
}
