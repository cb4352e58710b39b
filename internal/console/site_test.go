package console_test

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/daemon"
	"github.com/queuegraph/qengine/queue"
)

const (
	patience   = 60 * time.Second
	adminToken = "token-of-the-admin"
)

// A site is a daemon in the test's own process, and an admin's client of it.
type site struct {
	*client.Client
	t       testing.TB
	url     string
	natsURL string
	stop    func()
}

func newSite(t testing.TB, file string, adjust ...func(*daemon.Options)) *site {
	t.Helper()
	o := daemon.Options{Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0", GraphFile: filepath.Join(t.TempDir(), "graph.yaml"), Engine: engine.Options{InMemory: true}}
	for _, f := range adjust {
		f(&o)
	}
	must(t, os.WriteFile(o.GraphFile, []byte(file), 0o600))
	d, err := daemon.Start(t.Context(), o)
	must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- d.Run(ctx) }()
	s := &site{t: t, url: d.HTTPURL(), natsURL: d.NATSURL()}
	s.stop = sync.OnceFunc(func() {
		if s.Client != nil {
			_ = s.Close()
		}
		cancel()
		must(t, <-ended)
	})
	t.Cleanup(s.stop)
	url := d.NATSURL()
	if d.Users() > 0 {
		url = strings.Replace(url, "://", "://"+adminToken+"@", 1)
	}
	s.Client, err = client.Connect(t.Context(), url, client.Options{})
	must(t, err)
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s *site) publish(name string, count int, m queue.Message) {
	s.t.Helper()
	messages := make([]queue.Message, count)
	for i := range messages {
		messages[i] = m
	}
	_, err := s.PublishBatch(s.t.Context(), name, messages)
	must(s.t, err)
}

// reject dead-letters the next messages of a queue.
func (s *site) reject(name string, count int, detail string) {
	s.t.Helper()
	c, err := s.Consume(s.t.Context(), name, client.ConsumerConfig{Credit: count})
	must(s.t, err)
	for range count {
		d, err := c.Next(s.t.Context())
		must(s.t, err)
		must(s.t, d.Reject(detail))
	}
	must(s.t, c.Close())
}

func (s *site) stats() graph.Stats {
	s.t.Helper()
	stats, err := s.Stats(s.t.Context())
	must(s.t, err)
	return stats
}

func (s *site) get(path, token string) (int, http.Header, string) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.url+path, nil)
	must(s.t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	must(s.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(s.t, err)
	return response.StatusCode, response.Header, string(body)
}
