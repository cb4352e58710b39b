package wsrm

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// Section 4 of [MS-WSRVCRM], in its own versions, with the application three queues away.
func TestSpecExampleAsDestination(t *testing.T) {
	n := newNode(t, "in>a>b>app")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Window: 2}))
	p.RM = soap.RM10
	p.create()
	p.send(1, "ack 1 buffer 1")   // messages 1 and 2
	p.send(2, "ack 1-2 buffer 0") // messages 3 and 4
	p.expect(p.poll(), "ack 1-2 buffer 0")
	n.take("app", 1)
	p.expect(p.poll(), "ack 1-2 buffer 1") // message 5
	p.send(3, "ack 1-3 buffer 0")          // messages 6 and 7
	n.expect("app", body(2), body(3))
}

// The same example between two engines, as it appears on the wire.
func TestSpecExampleAsSource(t *testing.T) {
	near, far := newNode(t, "start>a>b>out"), newNode(t, "in>a>b>app")
	d := far.destination(DestinationConfig{Queue: "in", Window: 2})
	var mu sync.Mutex
	var wire []string
	seen := func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Compact(slices.Clone(wire))
	}
	tap := link(func(data []byte, deliver func(http.Handler) *http.Response) (*http.Response, error) {
		mu.Lock()
		defer mu.Unlock()
		response := deliver(d)
		answer, _ := io.ReadAll(response.Body)
		response.Body = io.NopCloser(bytes.NewReader(answer))
		request, _ := soap.Parse(data)
		if env, _ := soap.Parse(answer); request.Sequence != nil {
			wire = append(wire, string(request.Body), brief(env))
		} else if len(wire) > 0 {
			wire = append(wire, brief(env))
		}
		return response, nil
	})
	near.source(SourceConfig{Queue: "out", URL: nowhere, Version: "1.0", Client: tap.client()})
	near.publish("start", body(1))
	near.untilEmpty("start")
	near.publish("start", body(2), body(3))
	near.until("the source polls at zero", func() bool {
		return near.holds("start") == 1 && near.sourceStatus("out").Details["state"] == "polling" && near.stats().Selectors["wsrm.out"].Window == 0
	})
	if s := near.stats().Selectors["wsrm.out"]; s.Credit != 0 || !strings.Contains(s.Consumer.Status.Trouble, "BufferRemaining 0") {
		t.Errorf("at zero, stats show %+v %+v", s, s.Consumer)
	}
	far.take("app", 1)
	near.untilEmpty("start")
	want := []string{body(1), "ack 1 buffer 1", body(2), "ack 1-2 buffer 0", "ack 1-2 buffer 1", body(3), "ack 1-3 buffer 0"}
	if got := seen(); !slices.Equal(got, want) {
		t.Errorf("the wire had\n%q, want\n%q", got, want)
	}
}

// Section 3.1 of [MS-WSRVCRM], event by event.
func TestEveryEventOfADestination(t *testing.T) {
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in"})
	p := newPartner(t, d).create()
	p.expect(p.poll(), "ack none buffer 8") // initialization, and GET_BUFFER_REMAINING
	p.send(1, "ack 1 buffer 7")             // MESSAGE_RECEIVED
	p.send(1, "ack 1 buffer 7")             // a duplicate costs nothing
	p.send(3, "ack 1,3 buffer 6")
	must(t, d.SetWindow(t.Context(), 1)) // SET_BUFFER_REMAINING
	p.expect(p.poll(), "ack 1,3 buffer 0")
	p.send(2, "ack 1-3 buffer 0") // MESSAGE_RECEIVED at zero
	p.send(4, "ack 1-3 buffer 0")
	n.take("in", 2)
	p.expect(p.poll(), "ack 1-3 buffer 0")
	n.take("in", 1) // MESSAGE_PROCESSED
	p.expect(p.poll(), "ack 1-3 buffer 1")
	must(t, d.SetWindow(t.Context(), MaxWindow))
	p.expect(p.poll(), "ack 1-3 buffer 4096") // and never past the maximum
	if d.SetWindow(t.Context(), MaxWindow+1) == nil {
		t.Error("a window past the maximum was taken")
	}
}

func TestOnlyNumbersWithinTheWindowAreAdmitted(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Window: 32})).create()
	p.send(33, "ack none buffer 32")
	p.send(32, "ack 32 buffer 31")
	for _, producer := range n.stats().Producers {
		if s := producer.Status; producer.Window != 32 || s.Details["gaps"] != "1-31" || s.Counts["held"] != 1 {
			t.Errorf("stats show %+v", producer)
		}
	}

	p = newPartner(t, n.destination(DestinationConfig{Queue: "in", Name: "narrow", Window: 2})).create()
	p.send(2, "ack 2 buffer 1")
	p.send(3, "ack 2 buffer 1")
	p.send(1, "ack 1-2 buffer 0")
	n.expect("in", body(1), body(2))
	p.send(3, "ack 1-3 buffer 1")
}

func TestAnEmptyLastMessageIsAlwaysAdmitted(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Window: 1}))
	p.RM = soap.RM10
	p.create().send(1, "ack 1 buffer 0")
	p.expect(p.last(2), "ack 1-2 buffer 0")
	n.expect("in", body(1))
	p.expect(p.poll(), "ack 1-2 buffer 1")
	p.send(3, "fault Sender/LastMessageNumberExceeded")

	p.create().expect(p.last(1000), "ack 1000 buffer 1")
	p.send(999, "ack 1000 buffer 1") // its number does not widen the window
}

func TestFlowControlCanBeLeftOut(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Window: 1, NoFlowControl: true})).create()
	p.send(1, "ack 1")
	p.send(2, "ack 1")
}

func TestAFullQueueGetsOnlyTheCurrentAcknowledgement(t *testing.T) {
	n := newNode(t)
	n.declare("in", queue.Config{Limit: 2})
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in"})).create()
	for _, number := range []uint64{2, 3, 4, 5} {
		p.post(p.message(number))
	}
	p.send(1, "ack 1-5 buffer 3") // more than the queue can take at once
	p.send(6, "ack 1-5 buffer 3")
	n.expect("in", bodies(5)...)
	n.publish("in", "<x/>", "<y/>")
	p.send(6, "ack 1-5 buffer 8")
	n.take("in", 2)
	p.send(6, "ack 1-6 buffer 7")
	if dead := n.holds(queue.DeadLetter); dead != 0 {
		t.Errorf("%d dead letters", dead)
	}
}
