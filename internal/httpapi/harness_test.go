package httpapi

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const testBodyLimit = 1 << 20

// A site is a real engine behind a real listener, as one caller sees it.
type site struct {
	t       *testing.T
	address string
	token   string
	api     *API
	server  *Server
	client  *http.Client
}

type readyAPI struct{ *API }

func (readyAPI) Ready() error { return nil }

func newSite(t *testing.T, file string, adjust ...func(*ServerOptions)) *site {
	t.Helper()
	e, err := engine.Open("", engine.Options{InMemory: true, MaxBodyBytes: testBodyLimit})
	must(t, err)
	users := &access.Policy{}
	apply := func(ctx context.Context, d graph.Definition, o graph.ApplyOptions) (graph.Changes, error) {
		annex, err := config.DecodeAnnex(d.Annex)
		must(t, err)
		users.Set(annex.Users)
		return e.Apply(ctx, d, o)
	}
	d, err := config.Parse("graph.yaml", []byte(file))
	must(t, err)
	_, err = apply(t.Context(), d, graph.ApplyOptions{})
	must(t, err)

	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	options := ServerOptions{MaxConnections: 100, Users: users, Logger: slog.New(slog.DiscardHandler)}
	for _, f := range adjust {
		f(&options)
	}
	s := &site{t: t, address: l.Addr().String(), server: Serve(l, options), client: &http.Client{Transport: &http.Transport{}, Timeout: time.Minute}}
	s.api = New(Options{Engine: e, Users: users, Guard: access.NewGuard(e, users), Consumers: wire.NewRegistry(e), Apply: apply, Mount: mountEcho})
	s.server.SetBackend(readyAPI{s.api})
	t.Cleanup(func() {
		s.client.CloseIdleConnections()
		now, cancel := context.WithCancel(context.Background())
		cancel()
		s.server.Shutdown(now)
		must(t, e.Close())
	})
	return s
}

// mountEcho serves /mounted, which feeds orders and answers with the caller's name.
func mountEcho(path string) (http.Handler, string) {
	if path != "/mounted" {
		return nil, ""
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { writeText(w, access.UserOf(r.Context()).Name) }), "orders"
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s *site) as(token string) *site {
	other := *s
	other.token = token
	return &other
}

type answer struct {
	t      *testing.T
	call   string
	status int
	header http.Header
	body   string
}

// do makes a call such as "GET /v1/stats". Headers are "Name: value", and are sent as they are spelled.
func (s *site) do(call, body string, headers ...string) answer {
	method, path, _ := strings.Cut(call, " ")
	a := answer{t: s.t, call: call}
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.address+path, strings.NewReader(body))
	if err != nil {
		a.body = err.Error()
		return a
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header[name] = append(request.Header[name], value); name == "Host" {
			request.Host = value
		}
	}
	if s.token != "" {
		request.Header.Set("Authorization", "Bearer "+s.token)
	}
	response, err := s.client.Do(request)
	if err != nil {
		a.body = err.Error()
		return a
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	a.status, a.header, a.body = response.StatusCode, response.Header, string(data)
	return a
}

// later makes a call in the background, and returns the wait for its answer.
func (s *site) later(call, body string) func() answer {
	done := make(chan answer, 1)
	go func() { done <- s.do(call, body) }()
	return func() answer { return <-done }
}

func (a answer) expect(status int, texts ...string) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("%s: got %d %.500s, want %d", a.call, a.status, a.body, status)
	}
	if status >= 400 && !strings.HasPrefix(a.call, "HEAD") && wire.ParseError([]byte(a.body)) == nil {
		a.t.Errorf("%s: the error is not JSON: %s", a.call, a.body)
	}
	for _, text := range texts {
		if !strings.Contains(a.body, text) {
			a.t.Errorf("%s: %.1000s lacks %s", a.call, a.body, text)
		}
	}
	return a
}

func decode[T any](a answer) (v T) {
	a.t.Helper()
	must(a.t, json.Unmarshal([]byte(a.body), &v))
	return v
}

func (s *site) publish(name, body string, headers ...string) answer {
	s.t.Helper()
	return s.do("POST /v1/queues/"+name+"/messages", body, headers...)
}

// attach returns the path of a new consumer.
func (s *site) attach(name, settings string) string {
	s.t.Helper()
	return "/v1/consumers/" + decode[wire.ConsumerReply](s.do("POST /v1/queues/"+name+"/consumers", settings).expect(201)).ID
}

// take fetches until it has deliveries with exactly these bodies.
func (s *site) take(consumer string, bodies ...string) (taken []wire.Delivery) {
	s.t.Helper()
	for len(taken) < len(bodies) {
		more := decode[wire.Deliveries](s.do("GET "+consumer+"/deliveries?wait=30s", "").expect(200)).Deliveries
		if taken = append(taken, more...); len(more) == 0 || len(taken) > len(bodies) {
			s.t.Fatalf("got %d deliveries, want %q", len(taken), bodies)
		}
	}
	for i, d := range taken {
		if string(d.Body) != bodies[i] {
			s.t.Fatalf("delivery %d is %.40q, want %.40q", i, d.Body, bodies[i])
		}
	}
	return taken
}

// tags returns the body that settles d, with further JSON fields.
func tags(d wire.Delivery, more ...string) string {
	return `{` + strings.Join(append(more, `"tags": ["`+d.Tag.String()+`"]`), ", ") + `}`
}

func (s *site) stats() graph.Stats {
	s.t.Helper()
	stats, err := s.api.Engine.Stats(s.t.Context())
	must(s.t, err)
	return stats
}

func (s *site) awaitQueue(name string, holds func(queue.Stats) bool) {
	s.t.Helper()
	eventually(s.t, func() bool { return holds(s.stats().Queues[name]) })
}

func eventually(t *testing.T, holds func() bool) {
	t.Helper()
	deadline := time.After(30 * time.Second)
	for poll := time.Tick(2 * time.Millisecond); !holds(); {
		select {
		case <-poll:
		case <-deadline:
			t.Fatal("the condition never held")
		}
	}
}
