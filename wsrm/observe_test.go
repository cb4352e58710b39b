package wsrm

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

// untilWhy waits until a peer is the one cause found for a queue, in words that include each text.
func (n *node) untilWhy(name string, texts ...string) {
	n.t.Helper()
	n.until(fmt.Sprintf("why %s says %q", name, texts), func() bool {
		why, err := n.Why(n.t.Context(), name)
		must(n.t, err)
		ok := len(why.Findings) == 1 && why.Findings[0].Cause == graph.CausePeer
		for _, text := range texts {
			ok = ok && strings.Contains(why.Findings[0].Text, text)
		}
		return ok
	})
}

func TestWhyNamesAPeerThatIsFullOrUnreachable(t *testing.T) {
	near, far := newNode(t, "start>out"), newNode(t, "in")
	d := far.destination(DestinationConfig{Queue: "in", Window: 1})
	var down atomic.Bool
	down.Store(true)
	network := link(func(_ []byte, deliver func(http.Handler) *http.Response) (*http.Response, error) {
		if down.Load() {
			return nil, errLost
		}
		return deliver(d), nil
	})
	near.source(SourceConfig{Queue: "out", URL: nowhere, Client: network.client()})
	near.publish("start", bodies(20)...)
	near.untilWhy("start", nowhere, "calling the peer fails: lost on the way")
	down.Store(false)
	near.untilWhy("start", nowhere, "BufferRemaining 0")
	down.Store(true)
	near.untilWhy("start", nowhere, "calling the peer fails")
	down.Store(false)
	far.expect("in", bodies(20)...)
	near.until("the trouble is over", func() bool { return near.holds("start") == 0 && near.sourceStatus("out").Trouble == "" })
}

func TestWhyNamesAGap(t *testing.T) {
	n := newNode(t, "in")
	newPartner(t, n.destination(DestinationConfig{Queue: "in"})).create().send(3, "ack 3 buffer 7")
	n.untilWhy("in", "until the peer sends number 1-2")
}

const (
	requestTrace = "00-000000000000000000000000000000a1-00000000000000b1-01"
	replyTrace   = "00-000000000000000000000000000000a1-00000000000000b2-01"
)

func TestTraceContextPassesThroughBothRolesInBothDirections(t *testing.T) {
	near, far := newNode(t, "out", "replies"), newNode(t, "in")
	d := far.destination(DestinationConfig{Queue: "in", Replies: true})
	url := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		data, _ := io.ReadAll(r.Body)
		if traced := r.Header.Get("traceparent") == requestTrace; traced != bytes.Contains(data, []byte("<traced/>")) {
			t.Errorf("%v came with %s", r.Header, data)
		}
		r.Body = io.NopCloser(bytes.NewReader(data))
		d.ServeHTTP(w, r)
	}))
	near.source(SourceConfig{Queue: "out", URL: url, Replies: "replies"})
	near.publishMessage("out", queue.Message{Body: []byte("<traced/>"), Headers: queue.Headers{"Traceparent": {requestTrace}, "tracestate": {"a=1", "b=2"}}})
	near.publishMessage("out", queue.Message{Body: []byte("<broken/>"), Headers: queue.Headers{"traceparent": {requestTrace + "-\x01"}, "tracestate": {"a=1"}}})
	requests := far.take("in", 2)
	if h := requests[0].Headers; h.Get("traceparent") != requestTrace || h.Get("tracestate") != "a=1,b=2" {
		t.Errorf("the request has %v", h)
	}
	if h := requests[1].Headers; h.Get("traceparent")+h.Get("tracestate") != "" {
		t.Errorf("a broken trace became %v", h)
	}
	far.publishMessage(requests[0].ReturnAddress, queue.Message{Body: []byte("<r/>"), Headers: queue.Headers{"traceparent": {replyTrace}}})
	if h := near.take("replies", 1)[0].Headers; h.Get("traceparent") != replyTrace {
		t.Errorf("the reply has %v", h)
	}
}

func TestTraceContextOutlastsAGapAndARestart(t *testing.T) {
	n := newNode(t, "in")
	config := DestinationConfig{Queue: "in"}
	p := newPartner(t, n.destination(config)).create()
	early := p.message(2)
	early.Trace.Parent = requestTrace
	p.post(early)
	n.restart()
	p.handler = n.destination(config)
	p.post(p.message(1))
	if got := n.take("in", 2); got[0].Headers.Get("traceparent") != "" || got[1].Headers.Get("traceparent") != requestTrace {
		t.Errorf("got %+v", got)
	}
}

func TestAReplyThatIsAFaultIsMarked(t *testing.T) {
	near, far := newNode(t, "out", "replies"), newNode(t, "in")
	far.serveReplies("in", func([]byte) string {
		return `<f:Fault xmlns:f="http://schemas.xmlsoap.org/soap/envelope/"><faultcode>f:Server</faultcode><faultstring>sold out</faultstring></f:Fault>`
	})
	near.source(SourceConfig{Queue: "out", URL: nowhere, SOAP: "1.1", Replies: "replies", Client: direct(far.destination(DestinationConfig{Queue: "in", Replies: true}))})
	near.publish("out", body(1))
	if h := near.take("replies", 1)[0].Headers; h.Get(HeaderFault) != "Receiver: sold out" {
		t.Errorf("the reply has %v", h)
	}
}
