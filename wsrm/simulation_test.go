package wsrm

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

var seeds = flag.Int("seeds", 4, "how many seeds the simulation of two engines runs")

// weather is a network that loses, repeats and delays. The seed fixes its
// choices, though not which request meets which. The simulation of the state machines is exact.
type weather struct {
	mu     sync.Mutex
	random *rand.Rand
	far    atomic.Pointer[Destination]
	late   []func(http.Handler) *http.Response // copies that are still on their way
}

func (w *weather) carry(_ []byte, deliver func(http.Handler) *http.Response) (*http.Response, error) {
	w.mu.Lock()
	fate := w.random.IntN(100)
	var overtaken func(http.Handler) *http.Response
	if fate < 15 {
		w.late = append(w.late, deliver)
	} else if i := w.random.IntN(4); i < len(w.late) {
		overtaken, w.late[i] = w.late[i], w.late[len(w.late)-1]
		w.late = w.late[:len(w.late)-1]
	}
	w.mu.Unlock()
	if fate < 25 {
		return nil, errLost
	}
	response := deliver(w.far.Load())
	if overtaken != nil {
		_ = overtaken(w.far.Load()).Body.Close()
	}
	if fate < 40 {
		_ = response.Body.Close()
		return nil, errLost
	}
	return response, nil
}

func TestTwoEnginesThroughLossAndCrashes(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random, w := rand.New(rand.NewPCG(seed, 1)), &weather{random: rand.New(rand.NewPCG(seed, 2))}
			near, far := newNode(t, "out"), newNode(t, "in")
			destination := DestinationConfig{Queue: "in", Window: 1 + random.IntN(12)}
			source := SourceConfig{
				Queue: "out", URL: nowhere, Window: 1 + random.IntN(12), Version: []string{"1.0", "1.1"}[seed%2],
				Client: link(w.carry).client(), Retry: Retry{Min: 2 * time.Millisecond, Max: 20 * time.Millisecond},
			}
			want := bodies(80)
			near.publish("out", want...)
			w.far.Store(far.destination(destination))
			near.source(source)
			for len(want) > 0 {
				for _, m := range far.take("in", min(1+random.IntN(12), len(want))) {
					if string(m.Body) != want[0] {
						t.Fatalf("got %s, want %s", m.Body, want[0])
					}
					want = want[1:]
				}
				switch random.IntN(3) {
				case 0:
					near.restart()
					near.source(source)
				case 1:
					far.restart()
					w.far.Store(far.destination(destination))
				}
			}
			near.untilEmpty("out")
			if extra := far.holds("in") + far.holds(queue.DeadLetter) + near.holds(queue.DeadLetter); extra > 0 {
				t.Errorf("%d messages came twice or were dead-lettered", extra)
			}
		})
	}
}

func TestAStalledConsumerOnTheFarEngineStopsTheNearProducer(t *testing.T) {
	near, far := newNode(t, "start>out"), newNode(t, "in>a>app")
	near.source(SourceConfig{Queue: "out", URL: serve(t, far.destination(DestinationConfig{Queue: "in", Window: 4}))})
	producer, err := near.Produce(t.Context(), "start", edge.ProducerConfig{Credit: 10})
	must(t, err)
	want, done := bodies(50), make(chan error, 1)
	var published atomic.Int64
	go func() {
		var err error
		for i := 0; i < len(want) && err == nil; i++ {
			_, err = producer.Publish(context.Background(), queue.Message{Body: []byte(want[i])})
			published.Add(1)
		}
		done <- err
	}()
	near.until("both windows are full", func() bool {
		return published.Load() == 4+10 && near.stats().Selectors["wsrm.out"].Window == 0
	})
	if account, _ := producer.Account(); account.Paid != 4 || account.Outstanding != 10 || far.holds("in") != 4 {
		t.Errorf("the producer has %+v, and the far engine holds %d", account, far.holds("in"))
	}
	far.expect("app", want...)
	must(t, receive(t, done))
}
