package natsapi_test

import (
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const packetHeaderBytes = 33

// A rawSession speaks the Go client's protocol without keeping its bounds.
type rawSession struct {
	*wire.Stream
	caller
	subject, inbox string
	replies        chan *wire.Reader
	// deaf makes it confirm nothing that it gets.
	deaf     atomic.Bool
	received atomic.Int64
}

func openRawSession(c caller) *rawSession {
	opened := decode[wire.SessionReply](c.t, c.call("session", `{"protocol": 1}`).Data)
	s := &rawSession{caller: c, subject: opened.Subject, inbox: c.nc.NewInbox(), replies: make(chan *wire.Reader, 16)}
	s.Stream = wire.NewStream(opened.Session, s, wire.MaxReplyBytes)
	_, err := c.nc.Subscribe(s.inbox, func(m *nats.Msg) {
		if s.received.Add(int64(len(m.Data) - packetHeaderBytes)); !s.deaf.Load() {
			_ = s.Receive(m.Data, func(r *wire.Reader) { s.replies <- r }) // Ended shows a failure
		}
	})
	apitest.OK(c.t, err)
	c.t.Cleanup(func() { <-s.Close() })
	return s
}

func (s *rawSession) SendPacket(packet []byte) { _ = s.nc.PublishRequest(s.subject, s.inbox, packet) }
func (s *rawSession) MaxPayload() int          { return int(s.nc.MaxPayload()) }

func (s *rawSession) send(kind wire.Kind, id uint64, write func(*wire.Writer)) {
	frame := wire.Writer{Head: wire.Head{Kind: kind, ID: id, Edge: 1}}
	write(&frame)
	s.Send(&frame)
}

func (s *rawSession) failure() error {
	select {
	case reply := <-s.replies:
		return reply.Failure()
	case <-apitest.Context(s.t).Done():
		s.t.Fatal("the call has no answer")
		return nil
	}
}

func TestABatchBeyondTheLimitIsRefusedWhole(t *testing.T) {
	t.Parallel()
	s := openRawSession(newCaller(t, queue.Config{}, apitest.Options{}))
	publish := func(count int) error {
		s.send(wire.KindPublish, 1, func(w *wire.Writer) {
			w.Text("q")
			w.PublishOptions(link.PublishOptions{})
			for range count {
				w.Message(&queue.Message{})
			}
		})
		return s.failure()
	}
	apitest.Fails(t, publish(wire.BatchMessages+1), queue.ErrInvalid, "malformed")
	apitest.OK(t, publish(wire.BatchMessages))
	apitest.Equal(t, s.stats("q").Waiting, wire.BatchMessages)
}

func TestAClientThatDoesNotReadIsSentOneWindowAndHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	const count, bodyBytes, window = 100, 128 << 10, 4 << 20
	c := newCaller(t, queue.Config{}, apitest.Options{})
	messages := make([]queue.Message, count)
	for i := range messages {
		messages[i].Body = make([]byte, bodyBytes)
	}
	apitest.OK(t, apitest.Err(c.Engine.PublishBatch(t.Context(), "q", messages)))

	slow := openRawSession(c)
	slow.deaf.Store(true)
	slow.send(wire.KindConsume, 1, func(w *wire.Writer) {
		w.Text("q")
		w.Bytes([]byte(`{"credit": 99}`))
	})
	apitest.Eventually(t, "a window is sent", func() bool {
		slow.Ping() // a client that is silent too gets even less
		return slow.received.Load() >= window
	})

	other, err := c.Client(client.Options{}).Consume(t.Context(), "q", client.ConsumerConfig{})
	apitest.OK(t, err)
	d, err := other.Next(apitest.Context(t))
	apitest.OK(t, err)
	apitest.OK(t, d.ConfirmAck(t.Context()))
	apitest.OK(t, c.nc.FlushTimeout(apitest.Patience))
	if got := slow.received.Load(); got != window {
		t.Errorf("it was sent %d bytes", got)
	}
}

func TestAnswersThatAClientDoesNotReadAreBounded(t *testing.T) {
	t.Parallel()
	const peeks, bodyBytes = 200, 1 << 20
	c := newCaller(t, queue.Config{}, apitest.Options{})
	apitest.OK(t, apitest.Err(c.Engine.Publish(t.Context(), "q", queue.Message{Body: make([]byte, bodyBytes)})))
	slow := openRawSession(c)
	slow.deaf.Store(true)
	for id := range uint64(peeks) {
		slow.send(wire.KindCall, id+1, func(w *wire.Writer) {
			w.Text(wire.VerbPeek)
			w.Text("q")
			w.Bytes(nil)
		})
	}
	apitest.Eventually(t, "answers pile up", func() bool { return c.Service.Backlog() > 32*bodyBytes })
	other := c.Client(client.Options{})
	for range 10 {
		apitest.OK(t, apitest.Err(other.Peek(t.Context(), "q", queue.PeekOptions{})))
	}
	if backlog := c.Service.Backlog(); backlog > 43*bodyBytes {
		t.Errorf("%d bytes wait for it", backlog)
	}
}
