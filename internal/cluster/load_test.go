package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/cluster/clustertest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const loadGraph = `
queues:
  in: {dedupe_window: 1h}
  work: {max_attempts: 0, backoff: 10ms, ack_wait: 2s}
selectors:
  - {name: hop, from: in, move: work}
`

const (
	// pace keeps each publisher from taking the whole machine.
	pace = 10 * time.Millisecond
	// mostAhead bounds a group's backlog, which drains by one message for each round trip.
	mostAhead = 20
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func graphFile(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "graph.yaml")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func connect(t testing.TB, url string, options client.Options) (c *client.Client) {
	t.Helper()
	options.RetryTimeout = clustertest.Patience
	clustertest.Await(t, "a client to connect", func() (err error) {
		c, err = client.Connect(t.Context(), url, options)
		return err
	})
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// A load publishes over every protocol and through every node, and consumes it all, into a history.
type load struct {
	*history
	t          *testing.T
	client     *client.Client
	stop       context.CancelFunc
	publishing sync.WaitGroup
}

func startLoad(t *testing.T, c *clustertest.Cluster) *load {
	ctx, cancel := context.WithCancel(t.Context())
	l := &load{history: newHistory(), t: t, client: connect(t, c.URLs(), client.Options{}), stop: cancel}
	t.Cleanup(l.publishing.Wait)
	nodes := c.Nodes[:3:3]
	for _, n := range nodes {
		// These give no ids and never retry: that is the client's work.
		own := connect(t, n.URL+","+c.URLs(), client.Options{NATS: []nats.Option{nats.DontRandomize()}})
		l.publish(ctx, "go-"+n.Name, func(m queue.Message, _ int) (bool, error) {
			_, err := own.Publish(t.Context(), "in", m)
			return true, err
		})
	}
	turn := 0
	l.publish(ctx, "http", func(m queue.Message, number int) (bool, error) {
		turn++
		status, answer := nodes[turn%len(nodes)].CallWithin(time.Second, http.MethodPost, "/v1/queues/in/messages", string(m.Body),
			queue.HeaderGroup, m.Group, queue.HeaderID, "http-"+strconv.Itoa(number))
		if status != 0 && status != http.StatusCreated && status != http.StatusServiceUnavailable {
			return false, fmt.Errorf("%d %s", status, answer)
		}
		return status == http.StatusCreated, nil
	})
	var conns []*nats.Conn
	for _, n := range nodes {
		nc, err := nats.Connect(n.URL, nats.IgnoreDiscoveredServers(), nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond), nats.ReconnectBufSize(-1))
		must(t, err)
		t.Cleanup(nc.Close)
		conns = append(conns, nc)
	}
	l.publish(ctx, "nats", func(m queue.Message, number int) (bool, error) {
		conns = append(conns[1:], conns[0])
		reply, noAnswer := conns[0].RequestMsg(&nats.Msg{
			Subject: "qengine.pub.in", Data: m.Body, Header: nats.Header{queue.HeaderGroup: {m.Group}, queue.HeaderID: {"nats-" + strconv.Itoa(number)}},
		}, time.Second)
		if noAnswer == nil && !wire.EngineGone(wire.ReplyError(reply)) {
			return true, wire.ReplyError(reply)
		}
		return false, nil
	})
	l.consume()
	return l
}

// publish tries each message of a group until it is confirmed.
func (l *load) publish(ctx context.Context, group string, try func(m queue.Message, number int) (confirmed bool, err error)) {
	l.confirm(group, 0)
	l.publishing.Go(func() {
		ticks := time.Tick(pace)
		for number := 1; ctx.Err() == nil; number++ {
			for l.missing(map[string]int{group: number}, -mostAhead) != nil && ctx.Err() == nil {
				<-ticks
			}
			m := queue.Message{Group: group, Body: fmt.Appendf(nil, "%d %s", number, strings.Repeat("x", 500))}
			for confirmed := false; !confirmed; <-ticks {
				var err error
				if confirmed, err = try(m, number); err != nil || l.t.Context().Err() != nil {
					l.faultf("publishing %s %d: %v", group, number, err)
					return
				}
			}
			l.confirm(group, number)
		}
	})
}

func (l *load) consume() {
	ctx := l.t.Context()
	consumer, err := l.client.Consume(ctx, "work", edge.ConsumerConfig{Name: "worker"})
	must(l.t, err)
	go func() {
		for d, err := range consumer.Deliveries(ctx) {
			if err != nil {
				l.faultf("the consumer ended: %v", err)
				return
			}
			var number int
			_, _ = fmt.Sscan(string(d.Body), &number) // 0 is out of order
			l.deliver(d.Group, number)
			go func() {
				if err := d.ConfirmAck(ctx); err == nil {
					l.ack(d.Group, number)
				} else if !errors.Is(err, queue.ErrStaleDelivery) {
					l.faultf("acking %s %d: %v", d.Group, number, err)
				}
			}()
		}
	}()
}

// awaitProgress waits until each publisher has had so many more messages confirmed and delivered.
func (l *load) awaitProgress(more int) {
	l.t.Helper()
	before := l.confirmations()
	clustertest.Await(l.t, "every client to make progress", func() error {
		must(l.t, l.err())
		return l.missing(before, more)
	})
}

// finish stops publishing, and checks the history against the books.
func (l *load) finish() {
	l.t.Helper()
	l.stop()
	l.publishing.Wait()
	var confirmed int64
	for _, count := range l.confirmations() {
		confirmed += int64(count)
	}
	clustertest.Await(l.t, "every confirmed message to be delivered and paid for", func() error {
		must(l.t, l.err())
		audit, err := l.client.Audit(l.t.Context())
		if err == nil && audit.Totals.Held > 0 {
			err = fmt.Errorf("%d are held", audit.Totals.Held)
		}
		if err != nil {
			return err
		}
		if !audit.Balanced || audit.Totals.Accepted != confirmed || audit.Totals.Processed != confirmed {
			l.t.Fatalf("%d messages were confirmed, and the books have %+v", confirmed, audit)
		}
		return nil
	})
	must(l.t, errors.Join(l.err(), l.missing(l.confirmations(), 0)))
	l.t.Logf("%d messages", confirmed)
}
