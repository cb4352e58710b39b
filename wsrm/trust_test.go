package wsrm

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/soap"
)

func TestASequenceIsUnknownToAllButItsCreator(t *testing.T) {
	n := newNode(t, "in")
	config := DestinationConfig{Queue: "in", Replies: true, ReplyWait: patience, Identify: func(r *http.Request) string { return r.Header.Get("From") }}
	ann := newPartner(t, n.destination(config)).offering()
	ann.sender = "ann"
	create := ann.createRequest()
	ann.createWith(create)
	n.restart()
	n.serveReplies("in", func([]byte) string { return "<private/>" })
	ann.handler = n.destination(config)
	replied := func() {
		t.Helper()
		if reply := ann.post(ann.message(1)); reply == nil || string(reply.Body) != "<private/>" {
			t.Fatalf("ann got %s", brief(reply))
		}
	}
	replied()

	bob := *ann
	bob.sender = "bob"
	for _, request := range []*soap.Envelope{
		bob.message(1), bob.message(2), bob.poll(), bob.acking(1, &soap.Envelope{}), bob.acking(1, bob.control(soap.Close)), bob.control(soap.Terminate),
	} {
		bob.expect(request, "fault Sender/UnknownSequence")
	}
	if bob.createWith(create); bob.id == ann.id {
		t.Fatal("repeating ann's offer gave bob her sequence")
	}
	bob.expect(bob.acking(1, bob.poll()), "fault Sender/InvalidAcknowledgement") // it is his own offer now
	replied()

	bob.id = ann.id
	ann.post(ann.acking(1, ann.control(soap.Terminate)))
	bob.expect(bob.control(soap.Terminate), "fault Sender/UnknownSequence")
	if stats := n.stats(); len(stats.Producers) != 1 || !strings.Contains(n.edges(), "sender:bob") {
		t.Errorf("only bob's sequence should be left:\n%s", n.edges())
	}
}

func TestLargeRequestsInProgressAreBounded(t *testing.T) {
	n := newNode(t, "in")
	d := n.destination(DestinationConfig{Queue: "in"})
	d.intake.capacity = 3 * freeBytes
	p := newPartner(t, d).create()
	large := func(number uint64) []byte {
		env := p.message(number)
		env.Dialect, env.Body = p.Dialect, []byte("<a>"+strings.Repeat("x", 3*freeBytes)+"</a>")
		return env.Bytes()
	}
	post := func(body io.Reader, coding string) int {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", body)
		r.Header.Set("Content-Encoding", coding)
		d.ServeHTTP(w, r)
		return w.Code
	}

	reader, writer := io.Pipe()
	slow := make(chan int)
	go func() { slow <- post(reader, "") }()
	_, err := writer.Write(large(1))
	must(t, err)
	n.until("the slow request is counted", func() bool { return d.intake.inProgress.Load() > 2*freeBytes })
	if plain, packed := post(bytes.NewReader(large(2)), ""), post(strings.NewReader("small, for now"), "gzip"); plain != 503 || packed != 503 {
		t.Errorf("beside it a large request got %d, and a compressed one %d", plain, packed)
	}
	p.expect(p.poll(), "ack none buffer 8")

	must(t, writer.Close())
	if first, second := receive(t, slow), post(bytes.NewReader(large(2)), ""); first != 200 || second != 200 || d.intake.inProgress.Load() != 0 {
		t.Errorf("one after the other they got %d and %d, and %d bytes stay counted", first, second, d.intake.inProgress.Load())
	}
	p.expect(p.poll(), "ack 1-2 buffer 6")
}
