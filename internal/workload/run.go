package workload

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

// MinBodyBytes has room for a message's number and the time it was sent.
const MinBodyBytes = 16

const (
	mostSamples = 16_384
	// noiseBytes of random data fill the bodies, so that they do not compress.
	noiseBytes    = 4 << 20
	clearAwayTime = time.Minute
)

type run struct {
	Workload
	*layout
	target      Target
	start       time.Time
	noise       []byte
	groups      []string
	sampleEvery int
	delivered   chan struct{} // in lockstep
	progress    *atomic.Int64
}

// Run runs w on t in queues of its own, which it deletes afterwards. It adds
// the deliveries to progress as they come.
func Run(ctx context.Context, t Target, w Workload, progress *atomic.Int64) (result Result, err error) {
	r := &run{Workload: w, layout: newLayout(w), target: t, progress: progress, delivered: make(chan struct{}, 1)}
	r.noise, r.sampleEvery = make([]byte, noiseBytes+w.BodyBytes), 1+w.Count/mostSamples
	_, _ = rand.Read(r.noise) // it never fails
	for i := range w.Groups {
		r.groups = append(r.groups, "group-"+strconv.Itoa(i))
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), clearAwayTime)
		defer cancel()
		err = cmp.Or(err, r.remove(ctx, t))
	}()
	if err := r.declare(ctx, t); err != nil {
		return Result{}, err
	}
	receivers := make([]*receiver, len(r.exits))
	for i := range receivers {
		receivers[i] = &receiver{run: r, index: i}
	}
	defer func() { err = cmp.Or(err, forEach(receivers, (*receiver).close)) }()
	if err := forEach(receivers, func(rc *receiver) error { return rc.attach(ctx) }); err != nil {
		return Result{}, err
	}

	g, running := errgroup.WithContext(ctx)
	r.start = time.Now()
	for _, rc := range receivers {
		g.Go(func() error { return rc.receive(running) })
	}
	if w.Publishers == 0 {
		g.Go(func() error { return r.pipeline(running) })
	}
	for first := range w.Publishers {
		g.Go(func() error { return r.publishAndWait(running, first) })
	}
	if err := g.Wait(); err != nil {
		return Result{}, err
	}
	result = Result{Deliveries: w.Deliveries(), Elapsed: time.Since(r.start)}
	for _, rc := range receivers {
		result.Latencies = append(result.Latencies, rc.latencies...)
	}
	slices.Sort(result.Latencies)
	return result, r.checkEmpty(ctx, t)
}

// messages returns a function that makes the i-th message. Each reuses the body of the last.
func (r *run) messages() func(i int) (queueName string, m queue.Message) {
	base := queue.Message{Body: make([]byte, r.BodyBytes)}
	if r.Filter {
		base.Headers = queue.Headers{"Region": {"eu"}}
	}
	return func(i int) (string, queue.Message) {
		m := base
		copy(m.Body, r.noise[i*r.BodyBytes%noiseBytes:])
		binary.LittleEndian.PutUint64(m.Body, uint64(i))
		if i%r.sampleEvery == 0 {
			binary.LittleEndian.PutUint64(m.Body[8:], uint64(time.Since(r.start)))
		}
		if r.IDs {
			m.ID = strconv.FormatUint(uint64(i)*0x9E3779B97F4A7C15, 36) // distinct, and in no order
		}
		if r.Groups > 0 {
			m.Group = r.groups[i%r.Groups]
		}
		if r.Selectors > 0 {
			m.Address = r.addresses[i%r.Selectors]
		}
		return r.entries[i%len(r.entries)], m
	}
}

func checkStored(receipt queue.Receipt, err error) error {
	if err == nil && receipt.Outcome != queue.Stored {
		return fmt.Errorf("message %s was not stored: its outcome is %s", receipt.ID, receipt.Outcome)
	}
	return err
}

func (r *run) pipeline(ctx context.Context) error {
	pending, message := make([]edge.Pending, Window), r.messages()
	for i := range r.Count + Window {
		if i >= Window {
			if err := checkStored(pending[i%Window].Wait(ctx)); err != nil {
				return err
			}
		}
		if i < r.Count {
			name, m := message(i)
			pending[i%Window] = r.target.PublishAsync(ctx, name, m)
		}
	}
	return nil
}

func (r *run) publishAndWait(ctx context.Context, first int) error {
	message := r.messages()
	for i := first; i < r.Count; i += r.Publishers {
		name, m := message(i)
		if err := checkStored(r.target.Publish(ctx, name, m)); err != nil {
			return err
		}
		if r.Lockstep {
			select {
			case <-r.delivered:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return nil
}
