package httpapi

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"
)

func (s *site) dial() net.Conn {
	s.t.Helper()
	c, err := net.Dial("tcp", s.address)
	must(s.t, err)
	must(s.t, c.SetDeadline(time.Now().Add(30*time.Second)))
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

// exchange writes text, which need not be a whole request, and reads the answer.
func (s *site) exchange(c net.Conn, text string) answer {
	s.t.Helper()
	_, err := io.WriteString(c, text)
	must(s.t, err)
	response, err := http.ReadResponse(bufio.NewReader(c), nil)
	must(s.t, err)
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return answer{t: s.t, call: fmt.Sprintf("%.60q", text), status: response.StatusCode, body: string(body)}
}

const publishStart = "POST /v1/queues/jobs/messages HTTP/1.1\r\nHost: localhost\r\n"

func TestAPageOfAnotherOriginCannotCall(t *testing.T) {
	s := newSite(t, "queues: {jobs: }", func(o *ServerOptions) { o.AllowHosts = []string{"queue.example"} })
	deliveries := "GET " + s.attach("jobs", "") + "/deliveries"
	for _, headers := range [][]string{
		{"Origin: https://other.example"},
		{"Origin: null"},
		{"Origin: http://127.0.0.1:1"},
		{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate"},
		{"Sec-Fetch-Site: same-site"},
		{"Host: rebound.example", "Origin: http://rebound.example"},
		{"Host: localhost.rebound.example:4280"},
		{"Host: bare"},
	} {
		s.publish("jobs", "x", headers...).expect(403)
		s.do(deliveries, "", headers...).expect(403)
	}
	if accepted := s.stats().Totals.Accepted; accepted != 0 {
		t.Errorf("%d refused messages were stored", accepted)
	}
	for _, headers := range [][]string{
		{"Origin: http://" + s.address}, {"Sec-Fetch-Site: same-origin"}, {"Host: LOCALHOST:4280"}, {"Host: [::1]:4280"}, {"Host: queue.example"},
	} {
		s.publish("jobs", "x", headers...).expect(201)
	}
	s.do("GET /mounted", "", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate").expect(200)
	s.do("GET /readyz", "", "Host: probe.example").expect(200)
}

func TestWithoutAnEngineTheListenerIsAliveButNotReady(t *testing.T) {
	s := newSite(t, "queues: {}")
	s.server.SetBackend(nil)
	s.do("GET /healthz", "").expect(200)
	s.do("GET /readyz", "").expect(503)
	s.do("GET /v1/stats", "").expect(503)
}

func TestConnectionsPastTheLimitAreToldSo(t *testing.T) {
	s := newSite(t, "queues: {}", func(o *ServerOptions) { o.MaxConnections = 1 })
	const request = "GET /v1/stats HTTP/1.1\r\nHost: localhost\r\n\r\n"
	first := s.dial()
	s.exchange(first, request).expect(200)
	s.exchange(s.dial(), request).expect(503, "--max-connections")
	must(t, first.Close())
	eventually(t, func() bool { return s.do("GET /v1/stats", "").status == 200 })
}

func TestAStalledClientIsDropped(t *testing.T) {
	s := newSite(t, "queues: {jobs: }", func(o *ServerOptions) { o.Patience = 300 * time.Millisecond })
	midHeader := s.dial()
	_, err := io.WriteString(midHeader, publishStart)
	must(t, err)
	s.exchange(s.dial(), publishStart+"Content-Length: 10\r\n\r\nhalf").expect(408, "too slowly")
	if _, err := io.ReadAll(midHeader); err != nil {
		t.Errorf("a client that stalls in its headers was not dropped: %v", err)
	}
	if accepted := s.stats().Totals.Accepted; accepted != 0 {
		t.Errorf("%d half messages were stored", accepted)
	}
}

func TestAClientThatStopsReadingIsDropped(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	c := &conn{Conn: near, listener: &listener{patience: time.Millisecond}}
	if _, err := c.Write([]byte("unread")); err == nil {
		t.Error("the write succeeded")
	}
}

func TestAWaitMayOutlastThePatienceForItsBody(t *testing.T) {
	s := newSite(t, "queues: {jobs: {limit: 1}}", func(o *ServerOptions) { o.Patience = time.Second })
	s.publish("jobs", "a").expect(201)
	s.do("POST /v1/queues/jobs/messages?wait=1200ms", "b").expect(429, "no room")
}

func TestAnOversizedRequestIsRefusedBeforeItIsRead(t *testing.T) {
	s := newSite(t, "queues: {jobs: }")
	s.exchange(s.dial(), publishStart+"Content-Length: 1000000000000\r\n\r\n").expect(413)
	endless := fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s", 1<<30, strings.Repeat("x", testBodyLimit+8192))
	s.exchange(s.dial(), publishStart+endless).expect(413)
	if a := s.exchange(s.dial(), publishStart+"X: "+strings.Repeat("x", maxHeaderBytes+8192)+"\r\n\r\n"); a.status != http.StatusRequestHeaderFieldsTooLarge {
		t.Errorf("huge headers got %d", a.status)
	}
}

func TestLargeBodiesShareABudgetThatSmallOnesIgnore(t *testing.T) {
	s := newSite(t, "queues: {jobs: }")
	large := strings.Repeat("x", 2*freeBodyBytes)
	s.api.bodyBytes.Add(bodyBudget)
	s.publish("jobs", large).expect(429, "try again")
	s.publish("jobs", "small").expect(201)
	s.api.bodyBytes.Add(-bodyBudget)
	s.publish("jobs", large).expect(201)
	eventually(t, func() bool { return s.api.bodyBytes.Load() == 0 })
}

func TestSpellingsSurviveAnySplitOfTheStream(t *testing.T) {
	const stream = "POST / HTTP/1.1\r\nqengine-header-aB: 1\r\nOther: Qengine-Header-No: 2\r\nQENGINE-HEADER-Ab: 3\r\n\r\n"
	want := map[string][]string{"Qengine-Header-Ab": {"qengine-header-aB", "QENGINE-HEADER-Ab"}}
	for cut := range len(stream) {
		var s spellings
		s.scan([]byte(stream[:cut]))
		s.scan([]byte(stream[cut:]))
		if got := s.take(); !reflect.DeepEqual(got, want) {
			t.Fatalf("cut at %d: got %v", cut, got)
		}
	}
}
