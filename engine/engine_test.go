package engine_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/queue"
)

func TestEmbeddingLinksNoServer(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), testenv.Tool(t, "go", "Go"), "list", "-deps", ".").CombinedOutput()
	if err != nil || !bytes.Contains(out, []byte("cockroachdb/pebble")) {
		t.Fatalf("%v: %s", err, out)
	}
	for _, heavy := range []string{"nats-io/", "spf13/cobra", "hashicorp/raft", "goccy/go-graphviz", "tetratelabs/wazero"} {
		if bytes.Contains(out, []byte(heavy)) {
			t.Errorf("package engine depends on %s", heavy)
		}
	}
}

func TestOpenRefusesBadOptionsAndALockedFolder(t *testing.T) {
	dir := t.TempDir()
	f := openFixture(t, dir, engine.Options{}, queue.Config{})
	_, err := engine.Open(dir, engine.Options{})
	f.fails(err, engine.ErrLocked)
	for _, options := range []engine.Options{{}, {InMemory: true, MaxBodyBytes: 1 << 30}, {InMemory: true, CacheBytes: -1}} {
		_, err := engine.Open("", options)
		f.fails(err, engine.ErrInvalid)
	}
}

func TestCloseUnderLoadKeepsWhatWasConfirmedAndRepeatsNoAck(t *testing.T) {
	dir := t.TempDir()
	f := openFixture(t, dir, engine.Options{}, queue.Config{Limit: 200})
	var stored, acked sync.Map
	var load sync.WaitGroup
	var acks atomic.Int64
	busy := make(chan struct{})
	for worker := range 4 {
		c := f.consume(engine.ConsumerConfig{Credit: 8})
		load.Go(func() {
			for d, err := range c.Deliveries(f.ctx) {
				if err != nil || d.ConfirmAck(f.ctx) != nil {
					return
				}
				if acked.Store(string(d.Body), true); acks.Add(1) == 100 {
					close(busy)
				}
			}
		})
		load.Go(func() {
			for round := 0; f.Err() == nil; round++ {
				batch := make([]queue.Message, 30)
				for i := range batch {
					batch[i].Body = fmt.Append(nil, worker, round, i)
				}
				receipts, err := f.PublishBatch(f.ctx, "jobs", batch, edge.WaitForRoom())
				if err != nil && !errors.Is(err, engine.ErrClosed) {
					t.Error(err)
				}
				for i, r := range receipts {
					if r.Outcome == queue.Stored {
						stored.Store(string(batch[i].Body), true)
					}
				}
			}
		})
	}
	<-busy
	f.ok(f.Close())
	load.Wait()

	f = openFixture(t, dir, engine.Options{}, queue.Config{})
	page, err := f.Peek(f.ctx, "jobs", queue.PeekOptions{Count: 1000})
	f.ok(err)
	for _, e := range page.Entries {
		_, wasStored := stored.LoadAndDelete(string(e.Body))
		if _, wasAcked := acked.Load(string(e.Body)); wasAcked || !wasStored || e.Attempts > 0 {
			t.Errorf("%s is there with %d attempts: stored %t, acked %t", e.Body, e.Attempts, wasStored, wasAcked)
		}
	}
	for body := range stored.Range {
		if _, wasAcked := acked.Load(body); !wasAcked {
			t.Errorf("%s is lost", body)
		}
	}
	f.balances()
}

func TestConcurrentPublishersHitBothLimitsAndReceiptsAgreeWithContents(t *testing.T) {
	const limit, limitBytes = 100, 5000
	f := openFixture(t, "", engine.Options{InMemory: true}, queue.Config{Limit: limit, LimitBytes: limitBytes})
	var stored sync.Map
	var count, size atomic.Int64
	var publishers sync.WaitGroup
	for worker := range 8 {
		publishers.Go(func() {
			for i := range 60 {
				body := make([]byte, max(0, 100-2*i-worker))
				if r, err := f.Publish(f.ctx, "jobs", queue.Message{Body: body}); err == nil {
					stored.Store(r.ID, true)
					count.Add(1)
					size.Add(int64(len(body)))
				} else if !errors.Is(err, engine.ErrQueueFull) {
					t.Error(err)
				}
			}
		})
	}
	publishers.Wait()
	page, err := f.Peek(f.ctx, "jobs", queue.PeekOptions{Count: 1000})
	f.ok(err)
	for _, e := range page.Entries {
		_, ok := stored.Load(e.ID)
		same(f, "a message in the queue has a receipt", ok, true)
	}
	stats := f.stats("jobs")
	same(f, "receipts, messages and refusals", [3]int64{count.Load(), int64(len(page.Entries)), stats.Refused["overflow"]}, [3]int64{limit, limit, 8*60 - limit})
	same(f, "bytes", stats.Bytes, min(size.Load(), limitBytes))
}

func TestAPublishWaitsForRoomUntilItsContextEnds(t *testing.T) {
	simulate(t, queue.Config{Limit: 1}, func(f *fixture) {
		f.publish("a")
		impatient, cancel := context.WithTimeout(f.ctx, time.Hour)
		defer cancel()
		b := f.PublishAsync(impatient, "jobs", queue.Message{Body: []byte("b")}, edge.WaitForRoom())
		c := f.PublishAsync(f.ctx, "jobs", queue.Message{Body: []byte("c")}, edge.WaitForRoom())
		same(f, "waiting publishes", f.stats("jobs").WaitingPublishes, 2)
		_, err := b.Wait(f.ctx)
		f.fails(err, context.DeadlineExceeded)
		same(f, "c is answered", isAnswered(c), false)

		worker := f.consume(engine.ConsumerConfig{})
		f.ok(f.next(worker, "a").Ack())
		f.next(worker, "c")
		same(f, "c is answered", isAnswered(c), true)
	})
}

func TestAPublishWaitsUntilItIsPaid(t *testing.T) {
	simulate(t, queue.Config{}, func(f *fixture) {
		worker := f.consume(engine.ConsumerConfig{})
		p := f.PublishAsync(f.ctx, "jobs", queue.Message{Body: []byte("a")}, edge.WaitUntilPaid())
		f.ok(f.next(worker, "a").Release())
		retried := f.next(worker, "a")
		same(f, "it is answered before the ack", isAnswered(p), false)
		f.ok(retried.Ack())
		r, err := p.Wait(f.ctx)
		f.ok(err)
		same(f, "the id", r.ID, retried.ID)
	})
}

func TestCloseAnswersEverybodyWhoWaits(t *testing.T) {
	simulate(t, queue.Config{Limit: 1}, func(f *fixture) {
		idle := f.consume(engine.ConsumerConfig{Operation: "copy", Match: "nothing"})
		unpaid := f.PublishAsync(f.ctx, "jobs", queue.Message{}, edge.WaitUntilPaid())
		shutOut := f.PublishAsync(f.ctx, "jobs", queue.Message{}, edge.WaitForRoom())
		f.ok(f.Close())
		for outcome, p := range map[queue.Outcome]edge.Pending{queue.Stored: unpaid, "": shutOut} {
			r, err := p.Wait(f.ctx)
			f.fails(err, engine.ErrClosed)
			same(f, "the outcome", r.Outcome, outcome)
		}
		_, err := idle.Next(f.ctx)
		f.fails(err, engine.ErrClosed)
	})
}

func TestTimersFireOnTimeInAnIdleEngine(t *testing.T) {
	simulate(t, queue.Config{AckWait: time.Minute, Backoff: queue.Off}, func(f *fixture) {
		start, worker := time.Now(), f.consume(engine.ConsumerConfig{})
		_, err := f.PublishBatch(f.ctx, "jobs", []queue.Message{
			{Body: []byte("late"), NotBefore: start.Add(24 * time.Hour)}, {Body: []byte("soon"), Delay: time.Hour}, {Delay: 2 * time.Hour, TTL: time.Minute},
		})
		f.ok(err)
		f.next(worker, "soon")
		same(f, "the delay", time.Since(start), time.Hour)
		f.ok(f.next(worker, "soon").Ack())
		same(f, "the end of the lease", time.Since(start), time.Hour+time.Minute)
		f.next(worker, "late")
		same(f, "the not-before time", time.Since(start), 24*time.Hour)
		same(f, "expired", f.stats("jobs").Discarded["expired"], 1)
	})
}

func TestAWorkerThatVanishesIsNamedByWhyUntilItsLeaseEnds(t *testing.T) {
	simulate(t, queue.Config{AckWait: time.Hour}, func(f *fixture) {
		start, vanished := time.Now(), f.consume(engine.ConsumerConfig{Credit: 2, Lease: time.Minute})
		f.publish("a", "b", "c")
		<-time.After(50 * time.Second)
		why, err := f.Why(f.ctx, "jobs")
		if f.ok(err); !strings.Contains(fmt.Sprint(why), vanished.Name()) {
			t.Fatalf("why does not name %s: %+v", vanished.Name(), why)
		}
		<-vanished.Done()
		f.fails(vanished.Err(), engine.ErrConsumerClosed)
		same(f, "the lease", time.Since(start), time.Minute)
		same(f, "the attempt", f.next(f.consume(engine.ConsumerConfig{}), "a").Attempt, 2)
	})
}

func TestRefusalsAreAllCountedAndLoggedAtALimitedRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		f := openFixture(t, "", engine.Options{InMemory: true, Logger: slog.New(slog.NewTextHandler(&log, nil))}, queue.Config{Unmatched: queue.Reject})
		for range 100 {
			_, err := f.Publish(f.ctx, "jobs", queue.Message{})
			f.fails(err, engine.ErrUnroutable)
		}
		same(f, "refusals", f.stats("jobs").Refused["unroutable"], 100)
		f.ok(f.Close())
		same(f, "lines in the log", strings.Count(log.String(), "queue=jobs reason=unroutable"), 10)
	})
}
