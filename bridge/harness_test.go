package bridge

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const patience = apitest.Patience

var (
	ok         = apitest.OK
	fails      = apitest.Fails
	eventually = apitest.Eventually
	persistent = []nats.Option{nats.MaxReconnects(-1), nats.ReconnectWait(20 * time.Millisecond), nats.ReconnectJitter(0, 0), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})}
)

func equal[T any](t testing.TB, got, want T) { t.Helper(); apitest.Equal(t, got, want) }

// A world is a NATS server and an engine, with a connection for the bridges and one for everybody else.
type world struct {
	*apitest.Rig
	t        testing.TB
	e        *engine.Engine
	dir      string
	nc, peer *nats.Conn
	js       jetstream.JetStream
}

type queues = map[string]queue.Config

func newWorld(t testing.TB, declared queues) *world {
	return newWorldOn(t, &server.Options{}, declared)
}

func newJetStreamWorld(t testing.TB, declared queues) *world {
	return newWorldOn(t, &server.Options{JetStream: true, StoreDir: t.TempDir()}, declared)
}

// newRestrictedWorld has JetStream, and denies the bridges the given subjects.
func newRestrictedWorld(t testing.TB, publish, subscribe []string, declared queues) *world {
	return newWorldOn(t, &server.Options{JetStream: true, StoreDir: t.TempDir(), Users: []*server.User{
		{Username: "peer", Password: "peer"},
		{Username: "bridge", Password: "bridge", Permissions: &server.Permissions{
			Publish: &server.SubjectPermission{Deny: publish}, Subscribe: &server.SubjectPermission{Deny: subscribe},
		}},
	}}, declared)
}

func newWorldOn(t testing.TB, options *server.Options, declared queues) *world {
	w := &world{Rig: apitest.StartNATS(t, apitest.Options{NATS: *options.Clone()}), t: t, dir: t.TempDir()}
	w.nc, w.peer = w.Conn(append(persistent, nats.UserInfo("bridge", "bridge"))...), w.Conn(append(persistent, nats.UserInfo("peer", "peer"))...)
	var err error
	w.js, err = jetstream.New(w.peer)
	ok(t, err)
	w.open()
	t.Cleanup(func() { ok(t, w.e.Close()) })
	for name, settings := range declared {
		ok(t, w.e.DeclareQueue(t.Context(), name, settings))
	}
	return w
}

func (w *world) open() {
	var err error
	w.e, err = engine.Open(w.dir, engine.Options{MinFreeBytes: 1})
	ok(w.t, err)
}

// reopen closes the engine under its bridges, and opens it again.
func (w *world) reopen() {
	ok(w.t, w.e.Close())
	w.open()
}

// viaProxy puts the bridges' connection behind a proxy that can lose and cut.
func (w *world) viaProxy(options ...nats.Option) *apitest.Proxy {
	proxy := apitest.NewProxy(w.t, w.Rig)
	var err error
	w.nc, err = nats.Connect(proxy.URL, append(options, persistent...)...)
	ok(w.t, err)
	w.t.Cleanup(w.nc.Close)
	return proxy
}

func (w *world) keep(b *Bridge, err error) *Bridge {
	w.t.Helper()
	ok(w.t, err)
	w.t.Cleanup(func() { ok(w.t, b.Close()) })
	return b
}

func (w *world) fromSubject(c FromSubjectConfig) *Bridge {
	w.t.Helper()
	return w.keep(FromSubject(w.t.Context(), w.e, w.nc, c))
}

func (w *world) fromStream(c FromStreamConfig) *Bridge {
	w.t.Helper()
	return w.keep(FromStream(w.t.Context(), w.e, w.nc, c))
}

func (w *world) toSubject(c ToSubjectConfig) *Bridge {
	w.t.Helper()
	return w.keep(ToSubject(w.t.Context(), w.e, w.nc, c))
}

func (w *world) move(from, to string, window int) {
	ok(w.t, w.e.DeclareSelector(w.t.Context(), selector.Config{Name: from + "-" + to, From: from, Move: to, Credit: window}))
}

func numbers(from, to int) (all []string) {
	for i := from; i <= to; i++ {
		all = append(all, fmt.Sprint(i))
	}
	return all
}

func (w *world) put(name string, messages ...queue.Message) {
	w.t.Helper()
	ok(w.t, apitest.Err(w.e.PublishBatch(w.t.Context(), name, messages)))
}

func (w *world) publish(name string, bodies ...string) {
	w.t.Helper()
	var messages []queue.Message
	for _, body := range bodies {
		messages = append(messages, queue.Message{Body: []byte(body)})
	}
	w.put(name, messages...)
}

// take consumes and acks count messages.
func (w *world) take(name string, count int) (messages []queue.Message) {
	w.t.Helper()
	return takeFrom(w.t, w.e, name, count)
}

func takeFrom(t testing.TB, e *engine.Engine, name string, count int) (messages []queue.Message) {
	t.Helper()
	ctx := apitest.Context(t)
	c, err := e.Consume(ctx, name, edge.ConsumerConfig{})
	ok(t, err)
	defer func() { ok(t, c.Close()) }()
	for range count {
		d, err := c.Next(ctx)
		if err != nil {
			t.Fatalf("after %d of %d messages from %s: %v", len(messages), count, name, err)
		}
		messages = append(messages, d.Message)
		ok(t, d.Ack())
	}
	return messages
}

func bodiesOf(messages []queue.Message) (bodies []string) {
	for _, m := range messages {
		bodies = append(bodies, string(m.Body))
	}
	return bodies
}

func (w *world) stats() graph.Stats {
	stats, err := w.e.Stats(w.t.Context())
	ok(w.t, err)
	return stats
}

func (w *world) holds(name string) int {
	q := w.stats().Queues[name]
	return int(q.Waiting + q.Outstanding)
}

func (w *world) untilHolds(name string, count int) {
	w.t.Helper()
	eventually(w.t, fmt.Sprintf("%s holds %d", name, count), func() bool { return w.holds(name) == count })
}

// status returns what the producer or consumer of that name shows.
func (w *world) status(name string) graph.EdgeStatus {
	stats := w.stats()
	if c := stats.Selectors[name].Consumer; c != nil {
		return c.Status
	}
	return stats.Producers[name].Status
}

func (w *world) untilCount(name, count string, want int) {
	w.t.Helper()
	eventually(w.t, fmt.Sprintf("%s has %s %d", name, count, want), func() bool { return w.status(name).Counts[count] == int64(want) })
}

// untilWhy waits until the explanation of a queue blames a peer with the given words.
func (w *world) untilWhy(name, words string) {
	w.t.Helper()
	var why graph.Explanation
	defer func() {
		if w.t.Failed() {
			w.t.Logf("why: %+v", why.Findings)
		}
	}()
	eventually(w.t, "why says "+words, func() bool {
		var err error
		why, err = w.e.Why(w.t.Context(), name)
		ok(w.t, err)
		for _, finding := range why.Findings {
			if finding.Cause == graph.CausePeer && strings.Contains(strings.ToLower(finding.Text), strings.ToLower(words)) {
				return true
			}
		}
		return false
	})
}

func (w *world) noAttemptsUsed(name string) {
	w.t.Helper()
	equal(w.t, [2]int{int(w.stats().Queues[name].Retries), w.holds(queue.DeadLetter)}, [2]int{})
}

// An ear keeps what arrives on a subject.
type ear struct {
	t     testing.TB
	mu    sync.Mutex
	heard []*nats.Msg
}

// listen calls answer, unless it is nil, for each message.
func (w *world) listen(subject string, answer nats.MsgHandler) *ear {
	e := &ear{t: w.t}
	_, err := w.peer.Subscribe(subject, func(m *nats.Msg) {
		e.mu.Lock()
		e.heard = append(e.heard, m)
		e.mu.Unlock()
		if answer != nil {
			answer(m)
		}
	})
	ok(w.t, errors.Join(err, w.peer.Flush()))
	return e
}

func agree(m *nats.Msg) { _ = m.Respond(nil) }

func (e *ear) all() []*nats.Msg {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.heard[:len(e.heard):len(e.heard)]
}

func (e *ear) await(count int) []*nats.Msg {
	e.t.Helper()
	eventually(e.t, fmt.Sprint(count, " messages are heard"), func() bool { return len(e.all()) >= count })
	return e.all()
}

func (e *ear) bodies() (bodies []string) {
	for _, m := range e.all() {
		bodies = append(bodies, string(m.Data))
	}
	return bodies
}

// distinct is bodies for a listener that deduplicates.
func (e *ear) distinct() (bodies []string) {
	seen := map[string]bool{}
	for _, m := range e.all() {
		if id := m.Header.Get(nats.MsgIdHdr); !seen[id] {
			seen[id], bodies = true, append(bodies, string(m.Data))
		}
	}
	return bodies
}

func (w *world) request(m *nats.Msg) *nats.Msg {
	w.t.Helper()
	answer, err := w.peer.RequestMsg(m, patience)
	ok(w.t, err)
	return answer
}

func (w *world) createStream(config jetstream.StreamConfig) jetstream.Stream {
	w.t.Helper()
	stream, err := w.js.CreateStream(apitest.Context(w.t), config)
	ok(w.t, err)
	return stream
}

func (w *world) fillStream(subject string, bodies ...string) {
	w.t.Helper()
	var acks []jetstream.PubAckFuture
	for _, body := range bodies {
		ack, err := w.js.PublishAsync(subject, []byte(body))
		ok(w.t, err)
		acks = append(acks, ack)
	}
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			w.t.Fatal(err)
		}
	}
}

type testLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *testLog) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *testLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *testLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func mentions(t testing.TB, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("%q is missing from %.1000q", word, text)
		}
	}
}
