package formats

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
	"github.com/queuegraph/qengine/wsrm"
)

var record = flag.Bool("record", false, "store a folder of this build's format in testdata, if there is none")

const graphFile = `
queues:
  orders: {history: 10, dedupe_window: 1h}
  packing:
  shipping: {backoff: 10m, max_backoff: 10m}
  audit:
  timed:
  failed: {limit: 1}
  held:
  soap-out:
  soap-in:
  fleeting: {memory: true}
  news: {topic: true}
selectors:
  - {name: pack, from: orders, match: "orders.>", filter: 'headers.region != "moon"', move: packing, credit: 100}
  - {name: ship, from: packing, bounce: shipping}
  - {name: tap, from: orders, match: orders.large, copy: audit}
  - {name: poison, from: shipping, when: dead-letter, move: failed}
  - {name: late, from: timed, when: dead-letter, move: audit}
users:
  - {name: shop, token: a-token-that-only-this-test-knows, publish: [orders]}
nats:
  in: [{subject: "shop.>", queue: orders}]
wsrm:
  destinations: [{path: /rm, queue: soap-in}]
`

// wideQueues is enough for one commit to go to the journal.
const wideQueues = 70

var largeBody = "large" + strings.Repeat(" and larger", 1000)

// A rig is an engine inside a synctest bubble, whose clock starts at the same time in every run.
type rig struct {
	*testing.T
	e *engine.Engine
}

func (r rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func open(t *testing.T, dir string) rig {
	e, err := engine.Open(dir, engine.Options{})
	r := rig{t, e}
	r.check(err)
	t.Cleanup(func() { r.check(e.Close()) })
	return r
}

func (r rig) publish(name, body string, m queue.Message) queue.Outcome {
	r.Helper()
	m.Body = []byte(body)
	receipt, err := r.e.Publish(r.Context(), name, m)
	r.check(err)
	return receipt.Outcome
}

func (r rig) consume(name string, config edge.ConsumerConfig) *edge.Consumer {
	r.Helper()
	c, err := r.e.Consume(r.Context(), name, config)
	r.check(err)
	return c
}

func (r rig) next(c *edge.Consumer) *edge.Delivery {
	r.Helper()
	d, err := c.Next(r.Context())
	r.check(err)
	return d
}

// A link carries a source's requests to a destination, but for those that hold lose.
type link struct {
	http.Handler
	lose string
}

func (l link) RoundTrip(request *http.Request) (*http.Response, error) {
	body, err := io.ReadAll(request.Body)
	if err != nil || l.lose != "" && bytes.Contains(body, []byte(l.lose)) {
		return nil, errors.Join(err, io.ErrUnexpectedEOF)
	}
	arrived, response := httptest.NewRequest(request.Method, request.URL.String(), bytes.NewReader(body)), httptest.NewRecorder()
	arrived.Header = request.Header
	l.ServeHTTP(response, arrived)
	return response.Result(), nil
}

// runSequence joins soap-out to soap-in until nothing moves.
func (r rig) runSequence(lose string) {
	destination, err := wsrm.NewDestination(r.Context(), r.e, wsrm.DestinationConfig{Queue: "soap-in"})
	r.check(err)
	source, err := wsrm.NewSource(r.Context(), r.e, wsrm.SourceConfig{
		Queue: "soap-out", URL: "http://127.0.0.1/rm", Action: "urn:put", Client: &http.Client{Transport: link{destination, lose}},
	})
	r.check(err)
	<-time.After(10 * time.Second)
	r.check(errors.Join(source.Close(), destination.Close()))
}

// fill leaves every kind of state behind.
func (r rig) fill() {
	ctx, path := r.Context(), filepath.Join(r.TempDir(), "graph.yaml")
	r.check(os.WriteFile(path, []byte(graphFile), 0o600))
	definition, err := config.Load(path)
	r.check(err)
	_, err = r.e.Apply(ctx, definition, graph.ApplyOptions{})
	r.check(err)

	for _, body := range []string{"<m>1</m>", "<m>2</m>", "<m>3</m>"} {
		r.publish("soap-out", body, queue.Message{})
	}
	r.runSequence("<m>2</m>")

	order := queue.Message{Address: "orders.eu"}
	worker := r.consume("shipping", edge.ConsumerConfig{Name: "worker", Credit: 1})
	for _, step := range []struct {
		body   string
		settle func(*edge.Delivery) error
	}{
		{"processed", (*edge.Delivery).Ack},
		{"dead", func(d *edge.Delivery) error { return d.Reject("no such shoe") }},
		{"parked", func(d *edge.Delivery) error { return d.Reject("no such hat") }},
		{"retried", (*edge.Delivery).Release},
	} {
		r.publish("orders", step.body, order)
		r.check(step.settle(r.next(worker)))
	}
	r.check(worker.Close())
	r.publish("orders", "first of group", queue.Message{Address: "orders.eu", Group: "g", ID: "order-1"})
	r.publish("orders", "second of group", queue.Message{Address: "orders.eu", Group: "g", Priority: 9})
	r.publish("orders", "urgent", queue.Message{Address: "orders.eu", ReturnAddress: "shop.7", Priority: 5, Headers: queue.Headers{"Region": {"eu", "north"}}})
	r.publish("orders", largeBody, queue.Message{Address: "orders.large"})
	r.publish("timed", "delayed", queue.Message{Delay: 20 * time.Minute})
	r.publish("timed", "mortal", queue.Message{Delay: time.Hour, TTL: 30 * time.Minute})

	producer, err := r.e.Produce(ctx, "held", edge.ProducerConfig{Name: "feed", Credit: 5})
	r.check(err)
	_, err = producer.Commit(ctx, edge.Handover{Messages: []queue.Message{{Body: []byte("in hand")}}, State: map[string][]byte{"offset": []byte("41")}})
	r.check(err)
	holder := r.consume("held", edge.ConsumerConfig{Name: "holder", Hold: true})
	r.next(holder)
	_, err = holder.Settle(ctx, edge.Settlement{State: map[string][]byte{"cursor": []byte("42")}})
	r.check(err)
}

// fillLog follows a reopening, which has moved what fill left into tables.
func (r rig) fillLog() {
	ctx := r.Context()
	r.publish("fleeting", "forgotten", queue.Message{})
	for i := range wideQueues {
		name := fmt.Sprint("wide", i)
		r.check(r.e.DeclareQueue(ctx, name, queue.Config{}))
		r.check(r.e.DeclareSelector(ctx, selector.Config{Name: name, From: "news", Copy: name}))
	}
	r.publish("news", "to all", queue.Message{})
}

func TestThisBuildDrainsWhatItStores(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		first := open(t, dir)
		first.fill()
		first.check(first.e.Close())
		open(t, dir).fillLog()
	})
	if *record {
		f, err := os.OpenFile(folderOf(store.FormatVersion), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		rig{T: t}.check(err)
		archive := zip.NewWriter(f)
		rig{T: t}.check(errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close(), f.Close()))
	}
	drain(t, dir)
}
