package wsrm_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/wsrm"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A source sends one queue over WS-RM to a destination, which fills another.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "qengine")
	check(err)
	defer os.RemoveAll(dir)
	e, err := engine.Open(dir, engine.Options{})
	check(err)
	defer e.Close()
	check(e.DeclareQueue(ctx, "packing", queue.Config{}))
	check(e.DeclareQueue(ctx, "shipping", queue.Config{}))

	destination, err := wsrm.NewDestination(ctx, e, wsrm.DestinationConfig{Queue: "shipping"})
	check(err)
	defer destination.Close()
	server := httptest.NewServer(destination)
	defer server.Close()

	source, err := wsrm.NewSource(ctx, e, wsrm.SourceConfig{Queue: "packing", URL: server.URL, Action: "urn:ship/put"})
	check(err)
	defer source.Close()

	_, err = e.Publish(ctx, "packing", queue.Message{Body: []byte(`<parcel id="7"/>`)})
	check(err)
	consumer, err := e.Consume(ctx, "shipping", edge.ConsumerConfig{})
	check(err)
	d, err := consumer.Next(ctx)
	check(err)
	fmt.Println(d.Headers.Get(wsrm.HeaderAction), string(d.Body))
	check(d.Ack())
	// Output: urn:ship/put <parcel id="7"/>
}
