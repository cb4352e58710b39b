//go:build unix

package bridge_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/daemon"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/workload"
	"github.com/queuegraph/qengine/queue"
)

// inFlight is the window of the bare loops, and what a bridge keeps unanswered by default.
const inFlight = 1024

var (
	ok   = apitest.OK
	body = make([]byte, 128)
)

// BenchmarkBridge moves b.N messages through each bridge of a daemon, with its
// default settings. In the same run it measures a bare nats.go loop with the same
// confirmation, and the daemon's own synced rate. The ratio is to the slower of those two.
func BenchmarkBridge(b *testing.B) {
	for _, c := range []struct {
		name         string
		bare, bridge func(*bench) float64
	}{
		{"from-subject", (*bench).bareRequests, (*bench).fromSubject},
		{"from-stream", (*bench).bareFromStream, (*bench).fromStream},
		{"confirm-none", (*bench).barePublishes, (*bench).confirmNone},
		{"confirm-reply", (*bench).bareRequests, (*bench).confirmReply},
		{"confirm-stream", (*bench).bareToStream, (*bench).confirmStream},
		{"engine-to-engine", (*bench).bareToEngine, (*bench).engineToEngine},
	} {
		b.Run(c.name, func(b *testing.B) {
			own, bare, bridge := measure(b, "daemon", (*bench).ownRate), measure(b, "bare", c.bare), measure(b, "bridge", c.bridge)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(bridge.rate/min(bare.rate, own.rate), "ratio")
			b.ReportMetric(float64(bridge.peakHeap)/(1<<20), "live-MiB")
		})
	}
}

// A bench is a NATS server with JetStream, and whatever one measurement starts beside it.
type bench struct {
	*testing.B
	name     string
	rig      *apitest.Rig
	near     *nats.Conn // for the loop that is measured
	far      *nats.Conn // for its peer
	stops    []func()
	rate     float64
	peakHeap uint64 // of the whole process, the NATS server included
}

func measure(b *testing.B, name string, run func(*bench) float64) *bench {
	rig := apitest.StartNATS(b, apitest.Options{NATS: server.Options{JetStream: true, StoreDir: b.TempDir()}})
	x := &bench{B: b, name: name, rig: rig, near: rig.Conn(), far: rig.Conn()}
	x.rate = run(x)
	b.ReportMetric(x.rate, name+"/s")
	for _, stop := range x.stops {
		stop()
	}
	x.near.Close()
	x.far.Close()
	rig.Server.Shutdown()
	return x
}

// timed returns how many messages a second f moves.
func (x *bench) timed(f func()) float64 {
	runtime.GC()
	done, sampled := make(chan struct{}), make(chan uint64)
	go func() {
		live, peak := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, uint64(0)
		for poll := time.Tick(20 * time.Millisecond); ; {
			metrics.Read(live)
			peak = max(peak, live[0].Value.Uint64())
			select {
			case <-poll:
			case <-done:
				sampled <- peak
				return
			}
		}
	}()
	start, cpuBefore := time.Now(), x.cpuTime()
	f()
	elapsed := time.Since(start)
	x.ReportMetric(float64(x.cpuTime()-cpuBefore)/float64(x.N), x.name+"-cpu-ns")
	close(done)
	x.peakHeap = <-sampled
	return float64(x.N) / elapsed.Seconds()
}

func (x *bench) cpuTime() int64 {
	var usage syscall.Rusage
	ok(x, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// serve starts a daemon with the queue q and the given nats section.
func (x *bench) serve(name, section string) *client.Client {
	dir := x.TempDir()
	file := filepath.Join(dir, "graph.yaml")
	ok(x, os.WriteFile(file, fmt.Appendf(nil, "queues: {q: {limit: %d, limit_bytes: 64GiB}}\nnats: {%s}", x.N, section), 0o600))
	ctx, cancel := context.WithCancel(x.Context())
	d, err := daemon.Start(ctx, daemon.Options{Name: name, GraphFile: file, DataDir: filepath.Join(dir, "data"), Join: x.rig.URL, HTTP: "127.0.0.1:0"})
	ok(x, err)
	ended := make(chan error)
	go func() { ended <- d.Run(ctx) }()
	c := x.rig.Client(client.Options{Name: name})
	x.stops = append(x.stops, func() {
		ok(x, c.Close())
		cancel()
		ok(x, <-ended)
	})
	return c
}

func (x *bench) ownRate() float64 {
	c := x.serve("qengine", "")
	var result workload.Result
	var err error
	x.timed(func() {
		result, err = workload.Run(x.Context(), c, workload.Workload{Count: x.N, BodyBytes: len(body)}, new(atomic.Int64))
	})
	ok(x, err)
	return result.Rate()
}

// hear subscribes the far end, and returns a wait until it has had every message.
func (x *bench) hear(answer []byte) (wait func()) {
	count, all := 0, make(chan struct{})
	sub, err := x.far.Subscribe("s", func(m *nats.Msg) {
		if m.Reply != "" {
			_ = m.Respond(answer) // the sender would wait for ever
		}
		if count++; count == x.N {
			close(all)
		}
	})
	ok(x, errors.Join(err, sub.SetPendingLimits(-1, -1), x.far.Flush()))
	return func() { <-all }
}

// requests sends pipelined requests, and demands that no answer is an error.
func (x *bench) requests(subject string, withIDs bool) {
	window, inbox := make(chan struct{}, inFlight), x.near.NewInbox()
	_, err := x.near.Subscribe(inbox+".*", func(m *nats.Msg) {
		if len(m.Header) > 0 {
			x.Errorf("a request was answered with %v", m.Header)
		}
		<-window
	})
	ok(x, err)
	for i := range x.N {
		window <- struct{}{}
		m := nats.Msg{Subject: subject, Reply: inbox + "." + strconv.Itoa(i), Data: body}
		if withIDs {
			m.Header = nats.Header{nats.MsgIdHdr: {m.Reply}}
		}
		if err := x.near.PublishMsg(&m); err != nil {
			x.Fatal(err)
		}
	}
	for range inFlight {
		window <- struct{}{}
	}
}

func (x *bench) stream() jetstream.Stream {
	js, err := jetstream.New(x.near)
	ok(x, err)
	stream, err := js.CreateOrUpdateStream(x.Context(), jetstream.StreamConfig{Name: "S", Subjects: []string{"s"}})
	ok(x, err)
	return stream
}

func (x *bench) demandStreamIsFull() {
	apitest.Equal(x, int(x.stream().CachedInfo().State.Msgs), x.N)
}

func (x *bench) held(c *client.Client) int {
	stats, err := c.Stats(x.Context())
	ok(x, err)
	return int(stats.Queues["q"].Waiting + stats.Queues["q"].Outstanding)
}

func (x *bench) bareRequests() float64 {
	x.hear([]byte("ok"))
	return x.timed(func() { x.requests("s", false) })
}

func (x *bench) fromSubject() float64 {
	c := x.serve("qengine", "in: [{subject: s, queue: q}]")
	defer func() { apitest.Equal(x, x.held(c), x.N) }()
	return x.timed(func() { x.requests("s", false) })
}

func (x *bench) bareFromStream() float64 {
	stream := x.stream()
	x.requests("s", false)
	consumer, err := stream.CreateConsumer(x.Context(), jetstream.ConsumerConfig{Durable: "bare", MaxAckPending: 65_536})
	ok(x, err)
	return x.timed(func() {
		messages, err := consumer.Messages(jetstream.PullMaxMessages(inFlight))
		ok(x, err)
		defer messages.Stop()
		for range x.N {
			if m, err := messages.Next(); err != nil || m.Ack() != nil {
				x.Fatal("cannot take a message: ", err)
			}
		}
		ok(x, x.near.Flush())
	})
}

// fromStream includes a consumer, whose acks are the bridge's credit.
func (x *bench) fromStream() float64 {
	x.stream()
	x.requests("s", false)
	c := x.serve("qengine", "in: [{stream: S, queue: q}]")
	return x.timed(func() {
		consumer, err := c.Consume(x.Context(), "q", edge.ConsumerConfig{Credit: workload.Window})
		ok(x, err)
		for range x.N {
			if d, err := consumer.Next(x.Context()); err != nil || d.Ack() != nil {
				x.Fatal("cannot take a message: ", err)
			}
		}
		ok(x, consumer.Close())
	})
}

// drain times how long a bridge takes to have a full queue paid for.
func (x *bench) drain(settings string, alsoAwait func()) float64 {
	c := x.serve("qengine", "out: [{name: b, queue: q, "+settings+"}]")
	ok(x, c.SetPaused(x.Context(), "nats.out.b", true))
	batch := make([]queue.Message, 8192)
	for i := range batch {
		batch[i].Body = body
	}
	for left := x.N; left > 0; left -= len(batch) {
		ok(x, apitest.Err(c.PublishBatch(x.Context(), "q", batch[:min(left, len(batch))])))
	}
	return x.timed(func() {
		ok(x, c.SetPaused(x.Context(), "nats.out.b", false))
		alsoAwait()
		for poll := time.Tick(10 * time.Millisecond); x.held(c) > 0; {
			<-poll
		}
	})
}

func (x *bench) barePublishes() float64 {
	heard := x.hear(nil)
	return x.timed(func() {
		for i := range x.N {
			if err := x.near.Publish("s", body); err != nil || i%inFlight == 0 && x.near.Flush() != nil {
				x.Fatal("cannot publish: ", err)
			}
		}
		heard()
	})
}

func (x *bench) confirmNone() float64 { return x.drain("subject: s", x.hear(nil)) }

func (x *bench) confirmReply() float64 {
	return x.drain("subject: s, confirm: reply", x.hear([]byte("ok")))
}

// bareToStream and bareToEngine send ids, without which a repeat would be stored twice.
func (x *bench) bareToStream() float64 {
	x.stream()
	defer x.demandStreamIsFull()
	return x.timed(func() { x.requests("s", true) })
}

func (x *bench) confirmStream() float64 {
	x.stream()
	defer x.demandStreamIsFull()
	return x.drain("subject: s, confirm: stream", func() {})
}

func (x *bench) bareToEngine() float64 {
	x.serve("far", "")
	return x.timed(func() { x.requests("far.pub.q", true) })
}

func (x *bench) engineToEngine() float64 {
	far := x.serve("far", "")
	defer func() { apitest.Equal(x, x.held(far), x.N) }()
	return x.drain("subject: far.pub.q", func() {})
}
