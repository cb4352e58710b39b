package wsrm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/soap/soaptest"
	"github.com/queuegraph/qengine/queue"
)

func echo(request []byte) string { return "<re>" + string(request) + "</re>" }

func direct(h http.Handler) *http.Client {
	return link(func(_ []byte, deliver func(http.Handler) *http.Response) (*http.Response, error) {
		return deliver(h), nil
	}).client()
}

func expectReplies(n *node, count int) {
	n.t.Helper()
	var got, want []string
	for i, m := range n.take("replies", count) {
		got, want = append(got, string(m.Body)), append(want, echo([]byte(body(uint64(i+1)))))
	}
	n.untilEmpty("out")
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) || n.holds("replies") != 0 {
		n.t.Errorf("the replies are %q, and %d more", got, n.holds("replies"))
	}
}

func TestASourceSendsValidEnvelopesInEveryDialect(t *testing.T) {
	n := newNode(t, "out", "in", "replies")
	n.serveReplies("in", echo)
	d := n.destination(DestinationConfig{Queue: "in", Replies: true})
	var mu sync.Mutex
	var sent [][]byte
	for _, dialect := range soaptest.Dialects() {
		tap := link(func(data []byte, deliver func(http.Handler) *http.Response) (*http.Response, error) {
			env, _ := soap.Parse(data)
			if env.Dialect != dialect {
				t.Errorf("want %v, got %s", dialect, data)
			}
			// The schema of 1.1's CreateSequence knows only addresses of 2005/08.
			if env.Kind != soap.Create || dialect.RM == soap.RM10 || dialect.Addressing == soap.Addressing2005 {
				mu.Lock()
				sent = append(sent, data)
				mu.Unlock()
			}
			return deliver(d), nil
		})
		s := n.source(SourceConfig{
			Queue: "out", URL: nowhere, Replies: "replies", Client: tap.client(), Window: 2,
			Version: string(dialect.RM), SOAP: string(dialect.SOAP), Addressing: string(dialect.Addressing),
		})
		n.publish("out", bodies(3)...)
		expectReplies(n, 3)
		must(t, s.Delete(t.Context()))
		if stats := n.stats(); len(stats.Producers) != 0 || n.holds(queue.DeadLetter) != 0 {
			t.Fatalf("%v left %d dead letters and\n%s", dialect, n.holds(queue.DeadLetter), n.edges())
		}
	}
	soaptest.Validate(t, sent...)
}

func TestActionAndHeaderBlocksSurviveATrip(t *testing.T) {
	n := newNode(t, "relay", "in")
	n.source(SourceConfig{Queue: "relay", URL: nowhere, SOAP: "1.1", Client: direct(n.destination(DestinationConfig{Queue: "in"}))})
	p := newPartner(t, n.destination(DestinationConfig{Queue: "relay"})).create()
	env := p.message(1)
	env.Action, env.Headers = "urn:own", []string{`<t:a xmlns:t="urn:app">1&#xA;2</t:a>`, `<b xmlns="urn:app">&lt;</b>`}
	p.post(env)
	if h := n.take("in", 1)[0].Headers; h.Get(HeaderAction) != "urn:own" || !slices.Equal(h.Values(HeaderBlock), env.Headers) {
		t.Errorf("got %v", h)
	}
}

func TestUnsendableAndRefusedMessagesAreDeadLettered(t *testing.T) {
	near, far := newNode(t, "out"), newNode(t, "in")
	refused := queue.Message{Body: []byte("<c/>"), Headers: queue.Headers{HeaderBlock: {
		`<x xmlns="urn:app" xmlns:e="http://www.w3.org/2003/05/soap-envelope" e:mustUnderstand="1"/>`,
	}}}
	near.publish("out", body(1), `{"json": true}`)
	near.publishMessage("out", refused)
	near.source(SourceConfig{Queue: "out", URL: nowhere, Client: direct(far.destination(DestinationConfig{Queue: "in"}))})
	for i, reason := range []string{"not well-formed XML", "{urn:app}x is marked mustUnderstand"} {
		if m := near.take(queue.DeadLetter, 1)[0]; !strings.Contains(fmt.Sprint(m.Headers), reason) {
			t.Errorf("dead letter %d has %v, want %q", i+1, m.Headers, reason)
		}
	}
	near.publish("out", body(2))
	far.expect("in", bodies(2)...)
	near.until("the gap is left behind", func() bool { return near.sourceStatus("out").Counts["sequences"] == 2 })
}

func TestEverySecondRequestAndThenEverySecondResponseIsDropped(t *testing.T) {
	for _, dropsResponses := range []bool{false, true} {
		near, far := newNode(t, "out", "replies"), newNode(t, "in")
		var mu sync.Mutex
		var served []string
		far.serveReplies("in", func(request []byte) string {
			mu.Lock()
			defer mu.Unlock()
			served = append(served, string(request))
			return echo(request)
		})
		d := far.destination(DestinationConfig{Queue: "in", Replies: true, ReplyWait: 20 * time.Millisecond})
		var count atomic.Int64
		lossy := link(func(_ []byte, deliver func(http.Handler) *http.Response) (*http.Response, error) {
			if count.Add(1)%2 == 0 {
				return deliver(d), nil
			}
			if dropsResponses {
				_ = deliver(d).Body.Close()
			}
			return nil, errLost
		})
		near.publish("out", bodies(12)...)
		near.source(SourceConfig{Queue: "out", URL: nowhere, Replies: "replies", Client: lossy.client(), Retry: Retry{Min: 5 * time.Millisecond, Max: 50 * time.Millisecond}})
		expectReplies(near, 12)
		if mu.Lock(); !slices.Equal(served, bodies(12)) {
			t.Errorf("served %q", served)
		}
		mu.Unlock()
	}
}

func TestAReplyGoesToItsReturnAddressOrElseToTheQueueForReplies(t *testing.T) {
	near, far := newNode(t, "out", "replies", "mine"), newNode(t, "in")
	far.serveReplies("in", echo)
	near.source(SourceConfig{Queue: "out", URL: nowhere, Replies: "replies", Client: direct(far.destination(DestinationConfig{Queue: "in", Replies: true}))})
	near.publishMessage("out", queue.Message{ID: "first", ReturnAddress: "mine", Body: []byte("<a/>")})
	near.publishMessage("out", queue.Message{ReturnAddress: "gone", Body: []byte("<b/>")})
	if m := near.take("mine", 1)[0]; string(m.Body) != "<re><a/></re>" || m.Headers.Get(HeaderRequestID) != "first" {
		t.Errorf("got %+v", m)
	}
	near.expect("replies", "<re><b/></re>")
}

func TestAddressableSourceAndDestination(t *testing.T) {
	for _, version := range []string{"1.0", "1.1"} {
		near, far := newNode(t, "out", "replies"), newNode(t, "in")
		far.serveReplies("in", echo)
		back := httptest.NewUnstartedServer(nil)
		acksTo := "http://" + back.Listener.Addr().String() + "/acks"
		url := serve(t, far.destination(DestinationConfig{Queue: "in", Replies: true, Callbacks: []string{acksTo}}))
		s := near.source(SourceConfig{Queue: "out", URL: url, Version: version, Replies: "replies", AcksTo: acksTo})
		back.Config.Handler = s
		back.Start()
		t.Cleanup(back.Close)
		near.publish("out", bodies(20)...)
		expectReplies(near, 20)
		must(t, s.Delete(t.Context()))
		far.until("the sequence is terminated", func() bool { return len(far.stats().Producers) == 0 })
		if dead := far.holds(queue.DeadLetter); dead > 0 {
			t.Errorf("%d dead letters", dead)
		}
	}
}

func TestThePeerForgetsAnIdleSequence(t *testing.T) {
	near, far := newNode(t, "out"), newNode(t, "in")
	var current atomic.Pointer[Destination]
	current.Store(far.destination(DestinationConfig{Queue: "in"}))
	near.source(SourceConfig{Queue: "out", URL: serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { current.Load().ServeHTTP(w, r) }))})
	near.publish("out", body(1))
	near.untilEmpty("out")
	must(t, current.Load().Delete(t.Context()))
	current.Store(far.destination(DestinationConfig{Queue: "in"}))
	near.publish("out", body(2), body(3))
	far.expect("in", bodies(3)...)
}

func TestHeldMessagesOutliveTheQueuesLimits(t *testing.T) {
	near, far := newNode(t), newNode(t, "in")
	near.declare("out", queue.Config{AckWait: time.Millisecond, MaxAttempts: 1})
	d := far.destination(DestinationConfig{Queue: "in"})
	var refusals atomic.Int64
	unwilling := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if refusals.Add(1) <= 4 {
			http.Error(w, "who are you?", http.StatusUnauthorized)
			return
		}
		if user, password, _ := r.BasicAuth(); user != "ann" || password != "s3:cret" {
			t.Errorf("credentials: %q %q", user, password)
		}
		d.ServeHTTP(w, r)
	})
	near.publish("out", body(1))
	near.source(SourceConfig{Queue: "out", URL: serve(t, unwilling), Username: "ann", Password: "s3:cret"})
	far.expect("in", body(1))
	if near.untilEmpty("out"); near.holds(queue.DeadLetter) != 0 {
		t.Error("it was dead-lettered")
	}
}

// The message's connection stays busy for many retry timeouts, and the client allows only one.
func TestASlowMessageIsSentOnceAndPollsPassIt(t *testing.T) {
	near, far := newNode(t, "out"), newNode(t, "in")
	d := far.destination(DestinationConfig{Queue: "in"})
	var sends atomic.Int64
	polled := make(chan struct{}, 1024)
	url := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		data, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(data))
		if env, _ := soap.Parse(data); env.Sequence != nil {
			sends.Add(1)
			for range 5 {
				select {
				case <-polled:
				case <-r.Context().Done():
				}
			}
		} else if env.AckRequested != nil {
			polled <- struct{}{}
		}
		d.ServeHTTP(w, r)
	}))
	near.source(SourceConfig{Queue: "out", URL: url, Retry: Retry{Min: time.Millisecond}, Client: &http.Client{Transport: &http.Transport{MaxConnsPerHost: 1}}})
	near.publish("out", body(1))
	if near.untilEmpty("out"); sends.Load() != 1 {
		t.Errorf("sent %d times", sends.Load())
	}
}

func TestStatsSayWhyASourceWaits(t *testing.T) {
	n := newNode(t, "out")
	s := n.source(SourceConfig{Queue: "out", URL: serve(t, http.NotFoundHandler()) + "/rm?key=secret"})
	n.publish("out", body(1))
	n.until("there is trouble", func() bool { return strings.Contains(n.sourceStatus("out").Trouble, "404 Not Found: check the URL") })
	if strings.Contains(n.edges(), "secret") {
		t.Errorf("stats show the URL's query: %s", n.edges())
	}
	must(t, s.Delete(t.Context()))
	n.expect("out", body(1))
}

func TestEveryMistakeInAConfigurationIsReported(t *testing.T) {
	for _, c := range []struct {
		err  error
		want []string
	}{
		{(&SourceConfig{URL: "http://ann:secret@host/", Version: "2", SOAP: "1", Addressing: "x", Window: 5000, Token: "a", Username: "b", Retry: Retry{Min: 2 * time.Second, Max: time.Second}}).Check(),
			[]string{"queue is missing", "url is", "version", "soap", "addressing", "window 5000", "keep one kind", "min <= initial <= max"}},
		{(&DestinationConfig{Queue: "a b", Callbacks: []string{"partner"}, Understood: []string{"x"}, MaxSequences: -1, Inactivity: -1}).Check(),
			[]string{"not a valid name", "callback 1", "{namespace}name", "max_sequences", "inactivity"}},
	} {
		for _, want := range c.want {
			if !errors.Is(c.err, queue.ErrInvalid) || !strings.Contains(c.err.Error(), want) || strings.Contains(c.err.Error(), "secret") {
				t.Errorf("want %q in %v", want, c.err)
			}
		}
	}
}
