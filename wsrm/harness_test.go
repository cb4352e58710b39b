package wsrm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// patience bounds every wait. Only a failing test uses it up.
const patience = 60 * time.Second

// node is an engine under test.
type node struct {
	*engine.Engine
	t   testing.TB
	dir string
}

// newNode opens an engine with the queues, where "a>b" also moves from a to b.
func newNode(t testing.TB, chains ...string) *node {
	n := &node{t: t, dir: t.TempDir()}
	n.open()
	d := graph.Definition{Queues: map[string]queue.Config{}}
	for _, chain := range chains {
		names := strings.Split(chain, ">")
		for i, name := range names {
			if d.Queues[name] = (queue.Config{}); i > 0 {
				d.Selectors = append(d.Selectors, selector.Config{Name: "to-" + name, From: names[i-1], Move: name})
			}
		}
	}
	_, err := n.Apply(t.Context(), d, graph.ApplyOptions{})
	must(t, err)
	return n
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (n *node) open() {
	e, err := engine.Open(n.dir, engine.Options{})
	must(n.t, err)
	n.Engine = e
	n.t.Cleanup(func() { _ = e.Close() })
}

// restart stops the engine under its edges, which get no chance to say goodbye.
func (n *node) restart() {
	must(n.t, n.Close())
	n.open()
}

func (n *node) declare(name string, config queue.Config) {
	must(n.t, n.DeclareQueue(n.t.Context(), name, config))
}

func (n *node) destination(config DestinationConfig) *Destination {
	n.t.Helper()
	d, err := NewDestination(n.t.Context(), n.Engine, config)
	must(n.t, err)
	n.t.Cleanup(func() { _ = d.Close() })
	return d
}

// source starts a source whose timers are short, unless config sets them.
func (n *node) source(config SourceConfig) *Source {
	n.t.Helper()
	if config.Action == "" {
		config.Action = "urn:put"
	}
	if config.Retry == (Retry{}) {
		config.Retry = Retry{Min: 10 * time.Millisecond, Max: 2 * time.Second}
	}
	if config.firstPoll == 0 {
		config.firstPoll, config.lastPoll = 5*time.Millisecond, 50*time.Millisecond
	}
	s, err := NewSource(n.t.Context(), n.Engine, config)
	must(n.t, err)
	n.t.Cleanup(func() { _ = s.Close() })
	return s
}

func (n *node) publish(name string, bodies ...string) {
	n.t.Helper()
	for _, body := range bodies {
		n.publishMessage(name, queue.Message{Body: []byte(body)})
	}
}

func (n *node) publishMessage(name string, m queue.Message) {
	n.t.Helper()
	_, err := n.Publish(n.t.Context(), name, m)
	must(n.t, err)
}

func (n *node) stats() graph.Stats {
	stats, err := n.Stats(n.t.Context())
	must(n.t, err)
	return stats
}

// holds returns how many unprocessed messages a queue has.
func (n *node) holds(name string) int {
	q := n.stats().Queues[name]
	return int(q.Waiting + q.Outstanding)
}

func (n *node) sourceStatus(name string) graph.EdgeStatus {
	return n.stats().Selectors["wsrm."+name].Consumer.Status
}

// take receives, acks and returns the next count messages of a queue.
func (n *node) take(name string, count int) (taken []queue.Message) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	c, err := n.Consume(ctx, name, edge.ConsumerConfig{})
	must(n.t, err)
	for range count {
		d, err := c.Next(ctx)
		if err != nil {
			n.t.Fatalf("after %d of %d messages from %s: %v\n%s", len(taken), count, name, err, n.edges())
		}
		must(n.t, d.Ack())
		taken = append(taken, d.Message)
	}
	must(n.t, c.Close())
	return taken
}

func (n *node) edges() (text string) {
	stats := n.stats()
	for name, s := range stats.Selectors {
		if s.Consumer != nil {
			text += fmt.Sprintln(name, s.Account, s.Consumer.Status)
		}
	}
	for name, p := range stats.Producers {
		text += fmt.Sprintln(name, p.Account, p.Status)
	}
	return text
}

// expect takes exactly these bodies, and finds nothing behind them.
func (n *node) expect(name string, want ...string) {
	n.t.Helper()
	for i, m := range n.take(name, len(want)) {
		if string(m.Body) != want[i] {
			n.t.Fatalf("message %d of %s is %s, want %s", i+1, name, m.Body, want[i])
		}
	}
	if left := n.holds(name); left != 0 {
		n.t.Fatalf("%s has %d more messages", name, left)
	}
}

// serveReplies answers each request in a queue until the test ends.
func (n *node) serveReplies(name string, reply func(request []byte) string) {
	c, err := n.Consume(n.t.Context(), name, edge.ConsumerConfig{})
	must(n.t, err)
	done := make(chan struct{})
	n.t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		for d, err := range c.Deliveries(n.t.Context()) {
			if err == nil {
				_, err = d.Forward(n.t.Context(), edge.Outgoing{Queue: d.ReturnAddress, Message: queue.Message{Body: []byte(reply(d.Body))}})
			}
			if err != nil && n.t.Context().Err() == nil && !errors.Is(err, queue.ErrClosed) {
				n.t.Errorf("replying: %v", err)
			}
		}
	}()
}

func (n *node) until(what string, condition func() bool) {
	n.t.Helper()
	tick := time.NewTicker(2 * time.Millisecond)
	defer tick.Stop()
	for deadline := time.Now().Add(patience); !condition(); <-tick.C {
		if time.Now().After(deadline) {
			n.t.Fatalf("it never happened that %s\n%s", what, n.edges())
		}
	}
}

func (n *node) untilEmpty(name string) {
	n.t.Helper()
	n.until(name+" is empty", func() bool { return n.holds(name) == 0 })
}

func receive[T any](t testing.TB, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(patience):
		t.Fatal("nothing came")
	}
	return v
}

func bodies(count int) (all []string) {
	for i := range count {
		all = append(all, body(uint64(i+1)))
	}
	return all
}

func body(n uint64) string { return fmt.Sprintf("<m>%d</m>", n) }

func serve(t testing.TB, h http.Handler) string {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

// link is a network without sockets. It gets each request's bytes, and a function that delivers them.
type link func(data []byte, deliver func(http.Handler) *http.Response) (*http.Response, error)

func (l link) RoundTrip(r *http.Request) (*http.Response, error) {
	defer r.Body.Close()
	data, err := io.ReadAll(r.Body)
	if err != nil {
		return nil, err
	}
	return l(data, func(h http.Handler) *http.Response {
		w, request := httptest.NewRecorder(), httptest.NewRequestWithContext(r.Context(), r.Method, r.URL.String(), bytes.NewReader(data))
		request.Header = r.Header.Clone()
		h.ServeHTTP(w, request)
		return w.Result()
	})
}

func (l link) client() *http.Client { return &http.Client{Transport: l} }

// nowhere is the URL of sources whose client is a link.
const nowhere = "http://peer.invalid/rm"

var errLost = errors.New("lost on the way")
