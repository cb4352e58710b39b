package wsrm

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/soap/soaptest"
	"github.com/queuegraph/qengine/queue"
)

// These are the demands that a WCF client makes of a service. Those that a
// service makes of a client are tested beside the source's state machine.

func TestWCFCreation(t *testing.T) {
	n := newNode(t, "in")
	oneWay := n.destination(DestinationConfig{Queue: "in"})
	twoWay := n.destination(DestinationConfig{Queue: "in", Name: "two-way", Replies: true})
	for _, dialect := range soaptest.Dialects() {
		for _, c := range []struct {
			d               *Destination
			offers, accepts bool
		}{{oneWay, false, false}, {oneWay, true, false}, {twoWay, false, false}, {twoWay, true, true}} {
			p := newPartner(t, c.d)
			if p.Dialect = dialect; c.offers {
				p.offering()
			}
			request := p.createRequest()
			answer := p.createWith(request)
			accept := answer.Control.AcksTo
			if answer.Dialect != dialect || answer.RelatesTo != request.MessageID || answer.Control.Expires != 0 ||
				(accept != nil) != c.accepts || c.accepts && accept.Address != request.To.Address {
				t.Errorf("%v, offers %v: got %s", dialect, c.offers, p.heard[0])
			}
			if c.accepts && p.createWith(p.createRequest()).Control.ID != answer.Control.ID {
				t.Error("a repeated Offer did not return the existing sequence")
			}
		}
	}
}

func TestWCFTooBusy(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", MaxSequences: 1})).create()
	if !p.expect(p.createRequest(), "fault Receiver/CreateSequenceRefused").Fault.Busy {
		t.Error("there is no ConnectionLimitReached")
	}
	p.SOAP = soap.SOAP11
	if p.post(p.createRequest()); !bytes.Contains(p.heard[2], []byte("<faultcode>r:CreateSequenceRefused</faultcode>")) {
		t.Errorf("SOAP 1.1 got %s", p.heard[2])
	}
	p.post(p.control(soap.Terminate))
	p.create()
	soaptest.Validate(t, p.heard...)
}

func TestWCFHeaders(t *testing.T) {
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in", Window: 512})
	for rm, empty := range map[soap.RM]string{soap.RM10: `<r:AcknowledgementRange Lower="0" Upper="0"/>`, soap.RM11: "<r:None/>"} {
		p := newPartner(t, d)
		p.RM = rm
		p.create().post(p.poll())
		want := "<r:SequenceAcknowledgement><r:Identifier>" + p.id + "</r:Identifier>" + empty +
			`<netrm:BufferRemaining xmlns:netrm="http://schemas.microsoft.com/ws/2006/05/rm">512</netrm:BufferRemaining></r:SequenceAcknowledgement>`
		if !bytes.Contains(p.heard[1], []byte(want)) {
			t.Errorf("got %s", p.heard[1])
		}
		message := p.message(1)
		message.AckRequested = []string{p.id}
		p.expect(message, "ack 1 buffer 511") // one header, though two reasons for it
	}
	p := newPartner(t, d).create()
	for number := uint64(2); number < 300; number += 2 {
		if ranges := p.post(p.message(number)).Acks[0].Ranges; len(ranges) > 128 {
			t.Fatalf("%d ranges", len(ranges))
		}
	}
	if !p.post(p.message(1)).Acks[0].Ranges.Has(1) {
		t.Error("the first gap cannot be filled")
	}
}

func TestWCFRequestReply(t *testing.T) {
	n := newNode(t, "in")
	config := DestinationConfig{Queue: "in", Window: 2, Replies: true, ReplyWait: time.Millisecond}
	p := newPartner(t, n.destination(config)).offering().create()
	p.send(1, "202") // pending
	p.send(2, "202")
	p.send(3, "202") // dropped
	p.expect(p.poll(), "ack 1-2 buffer 0")
	requests := n.take("in", 2)

	n.restart()
	config.ReplyWait = patience
	p.handler = n.destination(config)
	n.publish(requests[1].ReturnAddress, "not XML", "<second/>")
	first := p.send(2, "reply 1 <second/> ack 1-2 buffer 2")
	if first.RelatesTo != p.message(2).MessageID || first.Action != "urn:putResponse" || first.Sequence.ID != p.offer {
		t.Errorf("got %s", p.heard[len(p.heard)-1])
	}
	n.expect(queue.DeadLetter, "not XML")

	n.restart()
	p.handler = n.destination(config)
	p.send(2, "reply 1 <second/> ack 1-2 buffer 2")
	if count := len(p.heard); !bytes.Equal(p.heard[count-1], p.heard[count-2]) {
		t.Errorf("the replay differs:\n%s\n%s", p.heard[count-2], p.heard[count-1])
	}
	p.expect(p.acking(2, p.poll()), "fault Sender/InvalidAcknowledgement")
	n.publish(requests[0].ReturnAddress, "") // there is no reply
	p.expect(p.acking(1, p.message(1)), "ack 1-2 buffer 2")
	p.send(2, "ack 1-2 buffer 2") // its reply is acknowledged, and gone

	oneWay := p.message(3)
	oneWay.MessageID = ""
	p.expect(oneWay, "ack 1-3 buffer 1")
	n.publish(requests[1].ReturnAddress, "<late/>")
	n.expect(queue.DeadLetter, "<late/>")
	soaptest.Validate(t, p.heard...)
}

func TestAReplyThatIsNeverAcknowledgedIsDeadLettered(t *testing.T) {
	n := newNode(t, "in")
	n.serveReplies("in", func([]byte) string { return "<r/>" })
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Replies: true, ReplyWait: patience})).offering().create()
	p.send(1, "reply 1 <r/> ack 1 buffer 8")
	p.post(p.control(soap.Terminate))
	n.expect(queue.DeadLetter, "<r/>")
}

// Whole sessions in every dialect, with each answer checked against the schemas.
func TestWCFShutdown(t *testing.T) {
	n := newNode(t, "in", "ask")
	n.serveReplies("ask", func([]byte) string { return "<r/>" })
	oneWay := n.destination(DestinationConfig{Queue: "in", NoFlowControl: true})
	twoWay := n.destination(DestinationConfig{Queue: "ask", NoFlowControl: true, Replies: true, ReplyWait: patience})
	var heard [][]byte
	for _, dialect := range soaptest.Dialects() {
		one, two, empty := newPartner(t, oneWay), newPartner(t, twoWay).offering(), newPartner(t, oneWay)
		one.Dialect, two.Dialect, empty.Dialect = dialect, dialect, dialect
		one.create().send(1, "ack 1")
		two.create().send(1, "reply 1 <r/> ack 1")
		if !bytes.Contains(two.heard[1], []byte(`<r:Sequence s:mustUnderstand="1">`)) {
			t.Errorf("got %s", two.heard[1])
		}
		if dialect.RM == soap.RM10 {
			one.expect(one.last(2), "ack 1-2")
			one.expect(one.control(soap.Terminate), "202")
			two.expect(two.acking(1, two.last(2)), "last 2 ack 1-2")
			two.expect(two.last(2), "last 2 ack 1-2")
			if id := two.expect(two.acking(2, two.control(soap.Terminate)), "TerminateSequence ack 1-2").Control.ID; id != two.offer {
				t.Errorf("it terminates %s, not the sequence of replies", id)
			}
		} else {
			empty.create()
			for _, kind := range []soap.Kind{soap.Close, soap.Terminate} {
				for p, acked := range map[*partner]string{one: "1", two: "1", empty: "none"} {
					request := p.control(kind)
					if p == two {
						p.acking(1, request)
					}
					if answer := p.expect(request, fmt.Sprintf("%sResponse ack %s final", kind, acked)); answer.RelatesTo != request.MessageID {
						t.Errorf("%s relates to %q", answer.Kind, answer.RelatesTo)
					}
				}
				if kind == soap.Close {
					one.send(1, "ack 1 final")
					one.send(2, "fault Sender/SequenceClosed")
				}
			}
		}
		one.send(1, "fault Sender/UnknownSequence")
		if dialect.RM == soap.RM11 && dialect.Addressing == soap.Addressing2004 {
			two.heard = two.heard[1:] // the schema of Accept knows only addresses of 2005/08
		}
		heard = append(append(append(heard, one.heard...), two.heard...), empty.heard...)
	}
	if dead := n.holds(queue.DeadLetter); dead > 0 || strings.Contains(n.edges(), "destination") {
		t.Errorf("%d dead letters, and\n%s", dead, n.edges())
	}
	soaptest.Validate(t, heard...)
}

func TestWCFDuplexShutdown10(t *testing.T) {
	posted := make(chan []byte, 64)
	back := &soap.Endpoint{Address: serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if data, _ := io.ReadAll(r.Body); !bytes.Contains(data, []byte("/SequenceAcknowledgement<")) {
			posted <- data
		}
		w.WriteHeader(http.StatusAccepted)
	}))}
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Replies: true, NoFlowControl: true, Callbacks: []string{back.Address}})).offering()
	p.RM = soap.RM10
	hear := func(want string) *soap.Envelope {
		t.Helper()
		data := receive(t, posted)
		p.heard = append(p.heard, data)
		env, err := soap.Parse(data)
		if err != nil || brief(env) != want {
			t.Fatalf("want %q, got %s", want, data)
		}
		return env
	}
	create := p.createRequest()
	create.ReplyTo, create.Control.AcksTo = back, back
	p.expect(create, "202")
	p.id = hear("CreateSequenceResponse ").Control.ID
	p.expect(p.last(1), "202")
	p.expect(p.control(soap.Terminate), "202")
	if last, end := hear("last 1 ack 1"), hear("TerminateSequence ack 1"); last.Sequence.ID != p.offer || end.Control.ID != p.offer {
		t.Errorf("they end %s and %s, not the sequence of replies", last.Sequence.ID, end.Control.ID)
	}
	soaptest.Validate(t, p.heard...)
}
