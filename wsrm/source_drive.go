package wsrm

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/rmsource"
	"github.com/queuegraph/qengine/queue"
)

// drive is one attachment of a source: a loop that owns the state machine, and the goroutines that feed it.
type drive struct {
	*Source
	machine    *rmsource.Source
	workers    sync.WaitGroup
	deliveries chan []*edge.Delivery
	results    chan result
	flights    map[rmsource.Exchange]*flight
	waiting    []*posted // for the next commit
	reported   string    // the trouble that was logged last
	ignored    int64
}

// flight is an exchange in progress.
type flight struct {
	cancel  context.CancelFunc
	started time.Time
	moved   atomic.Int64 // when bytes last moved, as a duration since started
}

type result struct {
	rmsource.Result
	exchange rmsource.Exchange
	at       time.Time
}

// drive returns nil once the machine has finished.
func (s *Source) drive(ctx context.Context, machine *rmsource.Source) error {
	d := &drive{
		Source: s, machine: machine, deliveries: make(chan []*edge.Delivery), results: make(chan result, 64),
		flights: map[rmsource.Exchange]*flight{}, ignored: machine.Counts.Ignored,
	}
	ctx, cancel := context.WithCancel(ctx)
	defer d.workers.Wait()
	defer cancel()
	defer d.release(false)
	d.workers.Go(func() { d.fetch(ctx) })
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		next, err := d.step(ctx)
		if err != nil || machine.Finished() {
			return err
		}
		if timer.Stop(); !next.IsZero() {
			timer.Reset(time.Until(next))
		}
		if err := d.await(ctx, timer.C); err != nil {
			return err
		}
	}
}

func (d *drive) fetch(ctx context.Context) {
	for {
		batch, err := d.consumer.Fetch(ctx, MaxWindow)
		if err != nil {
			return
		}
		select {
		case d.deliveries <- batch:
		case <-ctx.Done():
			return
		}
	}
}

// await hands the machine the next event, and the results that are already there, so that they share a commit.
func (d *drive) await(ctx context.Context, timeout <-chan time.Time) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-d.consumer.Done():
		return d.consumer.Err()
	case <-timeout:
	case <-d.finish:
		d.machine.Finish()
	case batch := <-d.deliveries:
		for _, delivery := range batch {
			d.machine.Deliver(delivery.Tag, &delivery.Message)
		}
	case r := <-d.results:
		d.complete(r)
	case p := <-d.posted:
		p.fault = d.machine.Incoming(time.Now(), p.envelope)
		d.waiting = append(d.waiting, p)
	}
	for range len(d.results) {
		d.complete(<-d.results)
	}
	return nil
}

func (d *drive) complete(r result) {
	d.land(r.exchange)
	d.machine.Complete(r.at, r.exchange, r.Result)
}

func (d *drive) land(id rmsource.Exchange) {
	if f := d.flights[id]; f != nil {
		f.cancel()
		delete(d.flights, id)
	}
}

func (d *drive) release(durable bool) {
	for _, p := range d.waiting {
		p.taken <- durable
	}
	d.waiting = nil
}

func (d *drive) step(ctx context.Context) (next time.Time, err error) {
	for id, f := range d.flights {
		d.machine.Progress(id, f.started.Add(time.Duration(f.moved.Load())))
	}
	out := d.machine.Step(time.Now())
	for _, id := range out.Cancel {
		d.land(id)
	}
	for _, settlement := range out.Settlements {
		if err := d.settle(ctx, settlement); err != nil {
			return time.Time{}, err
		}
	}
	d.report()
	d.release(true)
	for _, request := range out.Requests {
		d.launch(ctx, request)
	}
	return out.Next, nil
}

// settle commits a settlement. It waits while there is no room, and sends a
// reply that its queue refuses to the queue for replies, and then to dead-letter.
func (d *drive) settle(ctx context.Context, s edge.Settlement) error {
	fallbacks := []string{d.config.Replies, queue.DeadLetter}
	for wait := firstRoomRetry; ; wait = min(2*wait, lastRoomRetry) {
		_, err := d.consumer.Settle(context.WithoutCancel(ctx), s)
		switch {
		case errors.Is(err, queue.ErrQueueFull), errors.Is(err, queue.ErrDiskFull):
			status := d.status(d.machine)
			status.Trouble = "the source waits for room to commit: " + err.Error()
			d.consumer.SetStatus(status)
			if !sleep(ctx, wait) {
				return ctx.Err()
			}
		case isRefusal(err) && len(s.Publish) > 0 && len(fallbacks) > 0:
			d.log.warn("a reply was refused, and goes to another queue", slog.String("queue", fallbacks[0]), slog.String("error", err.Error()))
			s.Publish[0].Queue, fallbacks = fallbacks[0], fallbacks[1:]
		default:
			return err
		}
	}
}

func (d *drive) launch(ctx context.Context, request rmsource.Request) {
	exchange, cancel := context.WithCancel(ctx)
	f := &flight{cancel: cancel, started: time.Now()}
	d.flights[request.Exchange] = f
	via := d.polls
	if request.Envelope.Sequence != nil {
		via = d.messages
	}
	d.workers.Go(func() {
		r := via.post(exchange, request.Envelope, func() { f.moved.Store(int64(time.Since(f.started))) })
		select {
		case d.results <- result{r, request.Exchange, time.Now()}:
		case <-ctx.Done():
		}
	})
}

func (d *drive) report() {
	d.consumer.SetStatus(d.status(d.machine))
	if failure := d.machine.Failure(); failure != d.reported {
		if d.reported = failure; failure != "" {
			d.log.warn(failure, slog.String("url", display(d.config.URL)))
		}
	}
	if d.machine.Counts.Ignored > d.ignored {
		d.ignored = d.machine.Counts.Ignored
		d.log.warn("the peer sent a reply, which was dropped: set replies to keep them")
	}
}

func (s *Source) status(machine *rmsource.Source) graph.EdgeStatus {
	now, totals := machine.Status(), machine.Counts
	state := cmp.Or(string(now.Phase), "idle")
	if now.Polling {
		state = "polling"
	}
	return graph.EdgeStatus{
		Kind: prefix, Peer: display(s.config.URL), Trouble: now.Trouble,
		Counts: map[string]int64{
			"window": int64(now.Window), "credit": int64(now.Credit), "sent": int64(now.Sent), "retry_ms": now.Timeout.Milliseconds(),
			"sequences": totals.Sequences, "resends": totals.Resends, "possible_duplicates": totals.PossibleDuplicates,
			"dead_lettered": totals.DeadLettered, "replies": totals.Replies, "no_reply": totals.NoReply, "dropped_replies": totals.Ignored,
		},
		Details: map[string]string{
			"role": "source", "sequence": now.ID, "version": string(s.protocol.RM), "state": state,
			"acknowledged": now.Acked.String(), "gaps": now.Acked.Gaps().String(),
		},
	}
}
