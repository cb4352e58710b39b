package wsrm

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/internal/soap"
)

// partner plays a source by hand.
type partner struct {
	soap.Dialect
	t         testing.TB
	handler   http.Handler
	id, offer string
	sender    string   // the HTTP header From
	status    int      // of the latest response
	heard     [][]byte // every response with a body
}

func newPartner(t testing.TB, h http.Handler) *partner {
	return &partner{Dialect: soap.Newest(), t: t, handler: h}
}

// postBytes returns nil for an empty 202.
func (p *partner) postBytes(header http.Header, data []byte) *soap.Envelope {
	p.t.Helper()
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/rm", bytes.NewReader(data))
	r.Header = header
	p.handler.ServeHTTP(w, r)
	if p.status = w.Code; w.Code == http.StatusAccepted && w.Body.Len() == 0 {
		return nil
	}
	answer, err := soap.Parse(w.Body.Bytes())
	if err != nil {
		p.t.Fatalf("HTTP %d: %s", w.Code, w.Body)
	}
	p.heard = append(p.heard, w.Body.Bytes())
	return answer
}

func (p *partner) post(env *soap.Envelope) *soap.Envelope {
	p.t.Helper()
	env.Dialect = p.Dialect
	if env.To.Address == "" {
		env.To.Address = "http://public.example/rm"
	}
	header := http.Header{"From": {p.sender}}
	env.SetHeaders(header)
	return p.postBytes(header, env.Bytes())
}

func (p *partner) createRequest() *soap.Envelope {
	back := &soap.Endpoint{Address: p.Addressing.Anonymous()}
	env := &soap.Envelope{Kind: soap.Create, MessageID: uuid.New().URN(), ReplyTo: back, Control: soap.Control{AcksTo: back}}
	if p.offer != "" {
		env.Control.Offer = &soap.Offer{ID: p.offer, Endpoint: back}
	}
	return env
}

func (p *partner) create() *partner {
	p.t.Helper()
	p.createWith(p.createRequest())
	return p
}

func (p *partner) createWith(request *soap.Envelope) *soap.Envelope {
	p.t.Helper()
	answer := p.post(request)
	if answer == nil || answer.Kind != soap.CreateResponse {
		p.t.Fatalf("CreateSequence got %s", brief(answer))
	}
	p.id = answer.Control.ID
	return answer
}

func (p *partner) offering() *partner {
	p.offer = uuid.New().URN()
	return p
}

func (p *partner) message(n uint64) *soap.Envelope {
	return &soap.Envelope{Sequence: &soap.Sequence{ID: p.id, Number: n}, Action: "urn:put", MessageID: soap.DerivedID(p.id, n), Body: []byte(body(n))}
}

func (p *partner) last(n uint64) *soap.Envelope {
	return &soap.Envelope{Sequence: &soap.Sequence{ID: p.id, Number: n, Last: true}}
}

func (p *partner) poll() *soap.Envelope { return &soap.Envelope{AckRequested: []string{p.id}} }

func (p *partner) control(kind soap.Kind) *soap.Envelope {
	return &soap.Envelope{Kind: kind, MessageID: uuid.New().URN(), Control: soap.Control{ID: p.id}}
}

// acking adds the acknowledgement of the first replies.
func (p *partner) acking(upTo uint64, env *soap.Envelope) *soap.Envelope {
	env.Acks = []soap.Ack{{ID: p.offer, Ranges: soap.UpTo(upTo), Buffer: soap.NoBuffer}}
	return env
}

// brief describes an answer, as in "ack 1-2 buffer 0".
func brief(env *soap.Envelope) (text string) {
	switch {
	case env == nil:
		return "202"
	case env.Fault != nil:
		return "fault " + string(env.Fault.Code) + "/" + env.Fault.Subcode
	case env.Kind != soap.Application:
		text = string(env.Kind) + " "
	case env.IsEmptyLast():
		text = fmt.Sprint("last ", env.Sequence.Number, " ")
	case env.Sequence != nil:
		text = fmt.Sprintf("reply %d %s ", env.Sequence.Number, env.Body)
	}
	for _, ack := range env.Acks {
		if text += "ack " + ack.Ranges.String(); ack.Final {
			text += " final"
		}
		if ack.Buffer != soap.NoBuffer {
			text += fmt.Sprint(" buffer ", ack.Buffer)
		}
	}
	return text
}

func (p *partner) expect(request *soap.Envelope, want string) *soap.Envelope {
	p.t.Helper()
	answer := p.post(request)
	if got := brief(answer); got != want {
		p.t.Fatalf("got %q, want %q, for\n%s", got, want, request.Bytes())
	}
	return answer
}

func (p *partner) send(n uint64, want string) *soap.Envelope {
	p.t.Helper()
	return p.expect(p.message(n), want)
}
