package sim_test

import (
	"context"
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

var kills = flag.Int("kills", 3, "how many times to kill the daemon")

// A tally is what the daemon's users have been told. Each body begins with a serial number.
type tally struct {
	t  *testing.T
	mu sync.Mutex
	// stored and acked are confirmed ones. handled ones were received, and their ack sent.
	stored, handled, acked map[uint64]bool
	sent                   uint64
	repeats                int
}

func TestKillDaemonUnderLoad(t *testing.T) {
	d := testbin.Start(t)
	books := &tally{t: t, stored: map[uint64]bool{}, handled: map[uint64]bool{}, acked: map[uint64]bool{}}
	c := connect(t, d)
	// No attempts run out, so whatever leaves jobs must reach the consumer.
	_, err := c.Apply(t.Context(), graph.Definition{
		Queues:    map[string]queue.Config{"jobs": {}, "buffer": {}, "work": {MaxAttempts: queue.Off, History: 100}},
		Selectors: []selector.Config{{Name: "in", From: "jobs", Move: "buffer", Pay: selector.PayOnArrival}, {Name: "on", From: "buffer", Move: "work"}},
	}, graph.ApplyOptions{})
	if err != nil {
		t.Fatal(err)
	}
	c.Close()

	for round := range *kills {
		random := rand.New(rand.NewPCG(uint64(round), 0))
		stop := books.load(connect(t, d), 4)
		acks := books.count(books.acked) + 1 + random.IntN(600)
		await(t, "the load to flow", func() bool { return books.count(books.acked) >= acks })
		d.Kill()
		stop()
		d.Restart()
	}

	c = connect(t, d)
	defer books.load(c, 0)()
	await(t, "everything to drain", func() bool {
		stats, err := c.Stats(t.Context())
		return err == nil && stats.Totals.Held == 0
	})
	audit, err := c.Audit(t.Context())
	books.mu.Lock()
	defer books.mu.Unlock()
	for serial := range books.stored {
		if !books.handled[serial] {
			t.Fatalf("message %d was confirmed, and never delivered", serial)
		}
	}
	if want := int64(len(books.handled)); err != nil || !audit.Balanced || audit.Totals.Accepted != want || audit.Totals.Processed != want {
		t.Errorf("%d messages were handled, and the audit says %+v, %v", want, audit, err)
	}
	t.Logf("%d kills: %d confirmed, %d handled, %d delivered again before a confirmed ack", *kills, len(books.stored), len(books.handled), books.repeats)
}

func connect(t *testing.T, d *testbin.Daemon) *client.Client {
	// A client lasts for one life of the daemon, so that no retry of its own hides a loss.
	c, err := client.Connect(t.Context(), d.URL, client.Options{NATS: []nats.Option{nats.NoReconnect(), nats.Timeout(time.Minute)}})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.After(3 * time.Minute)
	for poll := time.Tick(time.Millisecond); !done(); {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (b *tally) count(set map[uint64]bool) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(set)
}

// load runs a consumer and some publishers until stop, which closes c.
func (b *tally) load(c *client.Client, publishers int) (stop func()) {
	ctx, cancel := context.WithCancel(b.t.Context())
	// Attaching to the name again brings back what the last consumer had in hand.
	consumer, err := c.Consume(ctx, "work", edge.ConsumerConfig{Name: "worker", Credit: 256})
	if err != nil {
		b.t.Fatal(err)
	}
	var users sync.WaitGroup
	users.Go(func() {
		for b.consume(ctx, consumer) == nil {
		}
	})
	for i := range publishers {
		users.Go(func() {
			for b.publish(ctx, c, []int{1, 1, 8, 32}[i], []int{8, 20_000, 3000, 128}[i]) == nil {
			}
		})
	}
	return func() {
		cancel()
		users.Wait()
		c.Close()
	}
}

func (b *tally) publish(ctx context.Context, c *client.Client, count, size int) error {
	b.mu.Lock()
	first := b.sent
	b.sent += uint64(count)
	b.mu.Unlock()
	messages := make([]queue.Message, count)
	for i := range messages {
		messages[i].Body = make([]byte, size)
		binary.BigEndian.PutUint64(messages[i].Body, first+uint64(i))
	}
	receipts, err := c.PublishBatch(ctx, "jobs", messages)
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, receipt := range receipts {
		if receipt.Outcome == queue.Stored {
			b.stored[first+uint64(i)] = true
		}
	}
	return err
}

func (b *tally) consume(ctx context.Context, consumer *edge.Consumer) error {
	deliveries, err := consumer.Fetch(ctx, 64)
	if err != nil {
		return err
	}
	var settlement edge.Settlement
	b.mu.Lock()
	for _, d := range deliveries {
		serial := binary.BigEndian.Uint64(d.Body)
		if b.acked[serial] {
			b.t.Errorf("message %d came again after its ack was confirmed", serial)
		} else if b.handled[serial] {
			b.repeats++
		}
		b.handled[serial], settlement.Ack = true, append(settlement.Ack, d.Tag)
	}
	b.mu.Unlock()
	if _, err := consumer.Settle(ctx, settlement); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, d := range deliveries {
		b.acked[binary.BigEndian.Uint64(d.Body)] = true
	}
	return nil
}
