package wsrm

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/soap/soaptest"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/queue"
)

func TestBadRequestsGetAFaultAndQueueNothing(t *testing.T) {
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in"})
	var heard [][]byte
	for _, version := range []soap.Version{soap.SOAP11, soap.SOAP12} {
		p := newPartner(t, d)
		p.SOAP = version
		p.create()
		changed := func(change func(*soap.Envelope)) *soap.Envelope {
			env := p.message(1)
			change(env)
			return env
		}
		sized := func(size int) *soap.Envelope {
			return changed(func(e *soap.Envelope) { e.Body = []byte("<a>" + strings.Repeat("x", size) + "</a>") })
		}
		for _, c := range []struct {
			request      *soap.Envelope
			code, reason string
		}{
			{changed(func(e *soap.Envelope) { e.Sequence = nil }), "Sender/WSRMRequired", "Create a sequence"},
			{changed(func(e *soap.Envelope) { e.Sequence.ID = "urn:other" }), "Sender/UnknownSequence", "urn:other is not known"},
			{changed(func(e *soap.Envelope) { e.Body = []byte("<a>") }), "Sender/", "not well-formed XML: line 1: <a> is closed by"},
			{changed(func(e *soap.Envelope) { e.Sequence.Number = soap.MaxNumber + 1 }), "Sender/MessageNumberRollover", "new sequence"},
			{changed(func(e *soap.Envelope) { e.Headers = []string{`<Security xmlns="urn:wss" s:mustUnderstand="1"/>`} }), "MustUnderstand/", "WS-Security"},
			{changed(func(e *soap.Envelope) { e.Headers = []string{`<r:UsesSequenceSSL s:mustUnderstand="1"/>`} }), "MustUnderstand/", "UsesSequenceSSL"},
			{sized(1 << 20), "Sender/", "the limit is 1048576"},
			{sized(3 << 20), "Sender/", "larger than the limit"},
		} {
			answer := p.expect(c.request, "fault "+c.code)
			wantStatus := http.StatusInternalServerError
			if version == soap.SOAP12 && answer.Fault.Code == soap.Sender {
				wantStatus = http.StatusBadRequest
			}
			if !strings.Contains(answer.Fault.Reason, c.reason) || answer.SOAP != version || p.status != wantStatus {
				t.Errorf("want %q in SOAP %s, got HTTP %d with %s", c.reason, version, p.status, p.heard[len(p.heard)-1])
			}
		}
		heard = append(heard, p.heard...)
	}
	if n.expect("in"); n.holds(queue.DeadLetter) != 0 {
		t.Error("something was dead-lettered")
	}
	w := httptest.NewRecorder()
	if d.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/rm?wsdl", nil)); w.Code != http.StatusMethodNotAllowed {
		t.Errorf("GET got %d", w.Code)
	}
	soaptest.Validate(t, heard...)
}

func TestEnvelopesOfOtherStacksAreTakenOrRefusedForAReason(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Replies: true}))
	files, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "wsrm", "envelopes"), "*.xml"))
	for _, file := range files {
		data, err := os.ReadFile(file)
		must(t, err)
		want, name := "fault Sender/UnknownSequence", filepath.Base(file) // their sequences were not made here
		switch {
		case name == "sandesha-10-create-offer.xml":
			want = "fault Sender/CreateSequenceRefused" // its AcksTo is not under callbacks
		case strings.HasSuffix(name, "offer.xml"):
			want = "CreateSequenceResponse "
		case name == "wcf-11-create-response.xml":
			want = "fault Sender/WSRMRequired"
		case name == "wcf-10-create-response.xml":
			want = "fault Sender/" // WS-RM 1.0 has no code for it
		}
		if got := brief(p.postBytes(http.Header{}, data)); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
	soaptest.Validate(t, p.heard...)
}

func TestChunkedRequestsAndTheMappingToAMessage(t *testing.T) {
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in", Ordered: true, Understood: []string{"{urn:app}tenant"}})
	p := newPartner(t, d).create()
	env := p.message(1)
	env.Dialect, env.Headers = p.Dialect, []string{`<tenant xmlns="urn:app" s:mustUnderstand="1">7</tenant>`}
	response, err := http.Post(serve(t, d), "application/soap+xml", io.MultiReader(bytes.NewReader(env.Bytes())))
	must(t, err)
	must(t, response.Body.Close())
	m := n.take("in", 1)[0]
	h := m.Headers
	if string(m.Body) != body(1) || m.Group != p.id || h.Get(HeaderAction) != "urn:put" || h.Get(HeaderSequence) != p.id ||
		h.Get(HeaderNumber) != "1" || h.Get(HeaderMessageID) != env.MessageID || !strings.HasSuffix(h.Get(HeaderBlock), ">7</tenant>") {
		t.Errorf("got %+v", m)
	}
}

func TestPollsForEndedSequencesLeaveNoTrace(t *testing.T) {
	var log bytes.Buffer
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in", Logger: slog.New(slog.NewTextHandler(&log, nil))})
	p := newPartner(t, d).create()
	p.post(p.control(soap.Terminate))
	commits := n.stats().Commits.Count
	for range 1000 {
		p.expect(p.poll(), "fault Sender/UnknownSequence")
		p.id = uuid.New().URN()
	}
	if stats := n.stats(); len(stats.Producers)+len(d.sequences)+log.Len() > 0 || stats.Commits.Count != commits {
		t.Errorf("producers %v, %d commits, log %q", stats.Producers, stats.Commits.Count-commits, &log)
	}
}

func TestRepeatsAfterLostResponsesAreHarmless(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in"}))
	create := p.createRequest()
	if first, second := p.createWith(create), p.createWith(create); first.Control.ID != second.Control.ID {
		t.Error("a repeated Create made a second sequence")
	}
	for range 2 {
		p.send(1, "ack 1 buffer 7")
	}
	for _, kind := range []soap.Kind{soap.Close, soap.Close, soap.Terminate, soap.Terminate} {
		p.expect(p.control(kind), string(kind)+"Response ack 1 final buffer 7")
	}
	n.expect("in", body(1))
}

func TestShortSequencesLeaveNothingBehind(t *testing.T) {
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in", MaxSequences: 1})
	p := newPartner(t, d)
	for range 50 {
		p.create().send(1, "ack 1 buffer 7")
		p.post(p.control(soap.Terminate))
	}
	for range 2 * maxFarewells {
		d.keepFarewell(claim{id: uuid.NewString()}, nil)
	}
	if left := len(n.stats().Producers) + len(d.sequences) + len(d.byCreate); left > 0 || len(d.farewells) != maxFarewells || n.holds("in") != 50 {
		t.Errorf("%d entries and %d farewells are left, with %d messages", left, len(d.farewells), n.holds("in"))
	}
}

func TestWhatIsStrandedBehindAGapIsDeadLettered(t *testing.T) {
	for name, end := range map[string]func(*node, *Destination, *partner){
		"Terminate": func(_ *node, _ *Destination, p *partner) { p.post(p.control(soap.Terminate)) },
		"Delete":    func(n *node, d *Destination, _ *partner) { must(n.t, d.Delete(n.t.Context())) },
		"inactivity": func(n *node, d *Destination, _ *partner) {
			must(n.t, d.Close())
			n.destination(DestinationConfig{Queue: "in", Inactivity: 10 * time.Millisecond})
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, "in")
			d := n.destination(DestinationConfig{Queue: "in"})
			p := newPartner(t, d).create()
			for _, number := range []uint64{4, 1, 3} {
				p.post(p.message(number))
			}
			end(n, d, p)
			n.expect(queue.DeadLetter, body(3), body(4))
			n.expect("in", body(1))
			n.until("the producer is gone", func() bool { return len(n.stats().Producers) == 0 })
		})
	}
}

func TestExpiresEndsASequence(t *testing.T) {
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in"}))
	create := p.createRequest()
	create.Control.Expires = 20 * time.Millisecond
	if granted := p.createWith(create).Control.Expires; granted != create.Control.Expires {
		t.Errorf("granted %v", granted)
	}
	n.until("it expires, however active", func() bool { return brief(p.post(p.poll())) == "fault Sender/UnknownSequence" })
}

func TestADestinationResumesAfterARestart(t *testing.T) {
	n := newNode(t, "in")
	config := DestinationConfig{Queue: "in", Window: 4}
	p := newPartner(t, n.destination(config)).create()
	p.send(1, "ack 1 buffer 3")
	p.send(3, "ack 1,3 buffer 2")
	n.restart()
	w, env := httptest.NewRecorder(), p.message(2)
	env.Dialect = p.Dialect
	if p.handler.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(env.Bytes()))); w.Code != http.StatusServiceUnavailable {
		t.Errorf("without its engine it answers %d %s", w.Code, w.Body)
	}
	p.handler = n.destination(config)
	p.send(1, "ack 1,3 buffer 2")
	p.send(2, "ack 1-3 buffer 1")
	n.expect("in", bodies(3)...)
	p.expect(p.poll(), "ack 1-3 buffer 4")
}

func TestAddressableAcksTo(t *testing.T) {
	posted := make(chan *soap.Envelope, 16)
	back := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		env, _ := soap.Read(r.Header, r.Body, 1<<20)
		posted <- env
		w.WriteHeader(http.StatusAccepted)
	}))
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Window: 2, Callbacks: []string{back + "/acks"}}))
	create := p.createRequest()
	for _, path := range []string{"/other", "/acksx", "/acks/../other", "/acks/%2e%2e/other"} {
		create.Control.AcksTo = &soap.Endpoint{Address: back + path}
		p.expect(create, "fault Sender/CreateSequenceRefused")
	}
	create.Control.AcksTo = &soap.Endpoint{Address: back + "/acks/1", Parameters: []string{`<key xmlns="urn:app">k</key>`}}
	create.ReplyTo = create.Control.AcksTo
	p.expect(create, "202")
	p.id = receive(t, posted).Control.ID

	start := time.Now()
	p.send(1, "202")
	p.send(2, "202")
	ack := receive(t, posted)
	if waited := time.Since(start); waited < 200*time.Millisecond {
		t.Errorf("acknowledgements were batched for only %v", waited)
	}
	if brief(ack) == "ack 1 buffer 1" { // the machine was too busy for both to fit in the batch
		ack = receive(t, posted)
	}
	if brief(ack) != "ack 1-2 buffer 0" || ack.To.Address != back+"/acks/1" || len(ack.Headers) != 1 {
		t.Fatalf("got %s at %s with %q", brief(ack), ack.To.Address, ack.Headers)
	}
	n.take("in", 1)
	if got := brief(receive(t, posted)); got != "ack 1-2 buffer 1" {
		t.Errorf("on leaving zero it sent %q", got)
	}
}

func TestCallbackPrefixes(t *testing.T) {
	for address, want := range map[string]bool{
		"http://PARTNER.example:80/acks": true, "http://partner.example/acks/1?a=b": true,
		"https://partner.example/acks": false, "http://partner.example:81/acks": false, "http://partner.example.test/acks": false,
		"http://partner.example@other.example/acks": false, "http://partner.example/acks/%252e": false, "partner.example/acks": false,
	} {
		if isUnder(address, "http://partner.example/acks/") != want {
			t.Errorf("%s: want %v", address, want)
		}
	}
}

func TestOtherSpellingsOfAnonymousAreTheBackChannel(t *testing.T) {
	dialled := link(func([]byte, func(http.Handler) *http.Response) (*http.Response, error) {
		t.Error("an anonymous address was dialled")
		return nil, errLost
	})
	n := newNode(t, "in")
	p := newPartner(t, n.destination(DestinationConfig{Queue: "in", Callbacks: []string{"http://docs.oasis-open.org/", "http://www.w3.org/"}, Client: dialled.client()}))
	for _, address := range []string{
		"http://docs.oasis-open.org/ws-rx/wsrm/200608/anonymous?id=1", "http://docs.oasis-open.org/ws-rx/wsmc/200702/anonymous?id=2", soap.Addressing2004.Anonymous(),
	} {
		create := p.createRequest()
		create.Control.AcksTo.Address = address
		p.createWith(create)
		p.send(1, "ack 1 buffer 7")
	}
	create := p.createRequest()
	create.Control.AcksTo = &soap.Endpoint{Address: "http://www.w3.org/2005/08/addressing/none"}
	p.expect(create, "fault Sender/CreateSequenceRefused")
}
