package natsapi_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// A caller makes plain requests of an engine that has the queue "q".
type caller struct {
	*apitest.Rig
	t     *testing.T
	nc    *nats.Conn
	token string
}

func newCaller(t *testing.T, config queue.Config, options apitest.Options) caller {
	t.Helper()
	rig := apitest.Start(t, options)
	apitest.OK(t, rig.Engine.DeclareQueue(t.Context(), "q", config))
	return caller{Rig: rig, t: t, nc: rig.Conn()}
}

func (c caller) as(token string) caller {
	c.token = token
	return c
}

func (c caller) request(subject string, header nats.Header, body string) *nats.Msg {
	c.t.Helper()
	if c.token != "" {
		header = nats.Header{wire.HeaderToken: {c.token}}
	}
	reply, err := c.nc.RequestMsg(&nats.Msg{Subject: "qengine." + subject, Header: header, Data: []byte(body)}, apitest.Patience)
	apitest.OK(c.t, err)
	return reply
}

// call makes a request that must succeed.
func (c caller) call(subject, body string) *nats.Msg {
	c.t.Helper()
	reply := c.request(subject, nil, body)
	apitest.OK(c.t, wire.ReplyError(reply))
	return reply
}

// refused demands an error with the given status, whose header and body both have the word.
func (c caller) refused(reply *nats.Msg, status, word string) {
	c.t.Helper()
	err := wire.ParseError(reply.Data)
	if reply.Header.Get(micro.ErrorCodeHeader) != status || err == nil ||
		!strings.Contains(err.Error(), word) || !strings.Contains(reply.Header.Get(micro.ErrorHeader), word) {
		c.t.Fatalf("got %v %s, want the status %s and the word %q", reply.Header, reply.Data, status, word)
	}
}

func decode[T any](t *testing.T, data []byte) (v T) {
	t.Helper()
	if err := json.Unmarshal(data, &v); err != nil {
		t.Fatalf("%v in %.500s", err, data)
	}
	return v
}

func (c caller) consume(name, request string) (id string) {
	c.t.Helper()
	return decode[wire.ConsumerReply](c.t, c.call("consume."+name, request).Data).ID
}

const patiently = `{"wait": "20s"}`

func (c caller) fetch(id, request string) []wire.Delivery {
	c.t.Helper()
	return decode[wire.Deliveries](c.t, c.call("fetch."+id, request).Data).Deliveries
}

// next takes one delivery, which must have the given body, and returns the request that names its tag.
func (c caller) next(id, body string) (tags string) {
	c.t.Helper()
	reply := c.call("next."+id, patiently)
	apitest.Equal(c.t, string(reply.Data), body)
	return `{"tags": ["` + reply.Header.Get(wire.HeaderTag) + `"]}`
}

func (c caller) stats(name string) queue.Stats {
	c.t.Helper()
	stats, err := c.Engine.Stats(c.t.Context())
	apitest.OK(c.t, err)
	return stats.Queues[name]
}
