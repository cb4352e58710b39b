package metrics_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/queue"
)

// A trace's context enters by each way in, crosses a WS-RM sequence and a pair
// of NATS bridges between two daemons, and leaves by each way out.
func TestTraceContextPassesThroughEveryEdge(t *testing.T) {
	far := serve(t, `
queues: {soap: , landed: , go: , http: , subject: }
selectors:
  - {name: to-go, from: landed, move: go}
  - {name: to-http, from: landed, copy: http}
  - {name: to-subject, from: landed, copy: subject}
wsrm:
  destinations: [{path: /rm, queue: soap}]
nats:
  in: [{subject: relay, queue: landed}]
  out: [{queue: soap, subject: relay, confirm: reply}, {queue: subject, subject: exit, confirm: none}]
`, "--memory")
	near := serve(t, fmt.Sprintf(`
queues: {start: }
nats:
  in: [{subject: entry, queue: start}]
wsrm:
  sources: [{queue: start, url: %q, action: "urn:test/put"}]
`, far.HTTP+"/rm"), "--memory")

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	nearNATS, farNATS := dial(t, near.URL), dial(t, far.URL)
	exit, err := farNATS.SubscribeSync("exit")
	must(t, err)
	must(t, farNATS.Flush())
	inGo, err := connect(t, far.URL).Consume(ctx, "go", client.ConsumerConfig{})
	must(t, err)
	var overHTTP struct{ ID string }
	_, attached := call(t, http.MethodPost, far.HTTP+"/v1/queues/http/consumers", "", http.Header{})
	must(t, json.Unmarshal([]byte(attached), &overHTTP))

	const body = "<order/>"
	request := func(subject string) func(queue.Headers) {
		return func(h queue.Headers) {
			_, err := nearNATS.RequestMsgWithContext(ctx, &nats.Msg{Subject: subject, Header: nats.Header(h), Data: []byte(body)})
			must(t, err)
		}
	}
	for i, way := range []struct {
		name    string
		publish func(queue.Headers)
	}{
		{"HTTP", func(h queue.Headers) {
			call(t, http.MethodPost, near.HTTP+"/v1/queues/start/messages", body, http.Header(h))
		}},
		{"the NATS API", request("qengine.pub.start")},
		{"a NATS bridge", request("entry")},
		{"the Go client", func(h queue.Headers) {
			_, err := connect(t, near.URL).Publish(ctx, "start", queue.Message{Headers: h, Body: []byte(body)})
			must(t, err)
		}},
	} {
		parent, state := fmt.Sprintf("00-%032x-%016x-01", i+1, i+1), fmt.Sprint("shop=", i)
		check := func(out string, h queue.Headers) {
			if strings.Join(h["traceparent"], "|") != parent || strings.Join(h["tracestate"], "|") != state {
				t.Errorf("in by %s and out by %s, the headers are %v", way.name, out, h)
			}
		}
		way.publish(queue.Headers{"traceparent": {parent}, "tracestate": {state}})

		d, err := inGo.Next(ctx)
		must(t, err)
		check("the Go client", d.Headers)
		must(t, d.Ack())

		m, err := exit.NextMsgWithContext(ctx)
		must(t, err)
		check("a NATS bridge", queue.Headers(m.Header))

		var fetched struct {
			Deliveries []struct{ Headers queue.Headers }
		}
		_, answer := call(t, http.MethodGet, far.HTTP+"/v1/consumers/"+overHTTP.ID+"/deliveries?wait=50s&count=1", "", http.Header{})
		if must(t, json.Unmarshal([]byte(answer), &fetched)); len(fetched.Deliveries) != 1 {
			t.Fatalf("fetched %s", answer)
		}
		check("HTTP", fetched.Deliveries[0].Headers)
	}
}

func dial(t *testing.T, url string) *nats.Conn {
	t.Helper()
	nc, err := nats.Connect(url, nats.Timeout(patience))
	must(t, err)
	t.Cleanup(nc.Close)
	return nc
}
