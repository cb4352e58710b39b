package wsrm

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/rmdest"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

const (
	// maxKeptBytes bounds the messages behind gaps, and the unacknowledged
	// replies, of all sequences together. Past it only what is next in order is admitted.
	maxKeptBytes = 256 << 20
	// maxFarewells is how many answers to Terminate are kept for peers that lost theirs.
	maxFarewells = 1024
	// parallelCommits is how many sequences share a sync when all of them change.
	parallelCommits = 256
)

// A Destination receives sequences into a queue. It is an HTTP handler,
// and checks no credentials: wrap it in a handler that does, and set Identify. It
// acknowledges a message once that is durable. It is safe for concurrent use.
type Destination struct {
	engine  *engine.Engine
	config  DestinationConfig
	log     quietLog
	intake  *intake
	poster  *poster
	mailbox *edge.Consumer // nil without replies
	maxBody int
	window  atomic.Int64
	kept    atomic.Int64

	// life ends at Close, which then waits for the work that was begun.
	life context.Context
	stop context.CancelFunc
	work sync.WaitGroup

	mu        sync.RWMutex // taken after a sequence's own lock, never before
	sequences map[string]*inbound
	byOffer   map[claim]*inbound
	byCreate  map[claim]*inbound
	farewells map[claim]*soap.Envelope
	departed  []claim // the keys of farewells, oldest first
}

// A claim is an identifier in the mouth of one sender. From another it means something else, or nothing.
type claim struct{ sender, id string }

// NewDestination starts a destination, and resumes the sequences that one of
// the same name left. ctx bounds only this call. Close it before the engine.
func NewDestination(ctx context.Context, e *engine.Engine, config DestinationConfig) (*Destination, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	d := &Destination{
		engine: e, config: config, log: newQuietLog(config.Logger, "wsrm_destination", config.Name), maxBody: e.MaxBodyBytes(),
		sequences: map[string]*inbound{}, byOffer: map[claim]*inbound{}, byCreate: map[claim]*inbound{}, farewells: map[claim]*soap.Envelope{},
	}
	d.intake = newIntake(d.maxBody, config.Understood)
	d.poster = newPoster(config.Client, requestLimit(0))
	d.life, d.stop = context.WithCancel(context.Background())
	d.window.Store(int64(config.Window))
	if err := d.resume(ctx); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Destination) producerName(token string) string {
	return prefix + "." + d.config.Name + "." + token
}

func (d *Destination) resume(ctx context.Context) error {
	stats, err := d.engine.Stats(ctx)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(parallelCommits)
	for name, producer := range stats.Producers {
		if token, ours := strings.CutPrefix(name, d.producerName("")); ours && uuid.Validate(token) == nil {
			group.Go(func() error { return d.resumeSequence(ctx, name, producer.Queue) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if _, ok := stats.Queues[d.config.Queue]; !ok {
		d.log.warn("the queue does not exist, so new sequences are refused until it does")
	}
	if d.config.Replies || len(d.byOffer) > 0 {
		if err := d.openMailbox(ctx); err != nil {
			return err
		}
	}
	return d.each(func(in *inbound) error {
		in.tend()
		return nil
	})
}

func (d *Destination) resumeSequence(ctx context.Context, name, queueName string) error {
	producer, err := d.engine.Produce(ctx, queueName, edge.ProducerConfig{Name: name, Credit: d.config.Window, Owner: owner})
	if err != nil {
		return fmt.Errorf("resuming the sequence %s: %w", name, err)
	}
	stored, err := producer.State(ctx)
	var state *rmdest.Sequence
	if err == nil {
		state, err = rmdest.Restore(stored, time.Now())
	}
	if err != nil {
		return errors.Join(fmt.Errorf("resuming the sequence %s: %w", name, err), producer.Close())
	}
	if state == nil {
		return producer.Delete(ctx)
	}
	d.kept.Add(int64(state.KeptBytes()))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.register(&inbound{Terms: state.Terms, d: d, producer: producer, state: state})
	return nil
}

// register needs d.mu.
func (d *Destination) register(in *inbound) {
	d.sequences[in.ID] = in
	if in.Offer != "" {
		d.byOffer[in.claim(in.Offer)] = in
	}
	if in.CreateID != "" {
		d.byCreate[in.claim(in.CreateID)] = in
	}
}

func (d *Destination) unregister(in *inbound) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.sequences, in.ID)
	if d.byOffer[in.claim(in.Offer)] == in {
		delete(d.byOffer, in.claim(in.Offer))
	}
	if d.byCreate[in.claim(in.CreateID)] == in {
		delete(d.byCreate, in.claim(in.CreateID))
	}
}

func (d *Destination) lookup(index map[claim]*inbound, c claim) *inbound {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return index[c]
}

func (d *Destination) sequence(id string) *inbound {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.sequences[id]
}

// sequenceOf returns a sequence only to the sender that created it.
func (d *Destination) sequenceOf(c claim) *inbound {
	if in := d.sequence(c.id); in != nil && in.Creator == c.sender {
		return in
	}
	return nil
}

// begin counts a piece of work that Close must wait for, or reports false after Close.
func (d *Destination) begin() bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.life.Err() != nil {
		return false
	}
	d.work.Add(1)
	return true
}

// spawn runs f in the background, unless the destination is closed.
func (d *Destination) spawn(f func()) {
	if d.begin() {
		go func() {
			defer d.work.Done()
			f()
		}()
	}
}

// each calls f for every sequence, with its lock held.
func (d *Destination) each(f func(*inbound) error) error {
	d.mu.RLock()
	all := slices.Collect(maps.Values(d.sequences))
	d.mu.RUnlock()
	var group errgroup.Group
	group.SetLimit(parallelCommits)
	for _, in := range all {
		group.Go(func() error {
			in.mu.Lock()
			defer in.mu.Unlock()
			if in.state == nil {
				return nil
			}
			return f(in)
		})
	}
	return group.Wait()
}

// SetWindow changes the window of every sequence, open or to come, until the
// destination is closed. Lowering it recalls nothing.
func (d *Destination) SetWindow(ctx context.Context, window int) error {
	if window < 1 || window > MaxWindow {
		return queue.ErrInvalid.Withf("window %d is not valid: use 1 to %d", window, MaxWindow)
	}
	d.window.Store(int64(window))
	return d.each(func(in *inbound) error {
		defer in.tend()
		return in.producer.SetCredit(ctx, int(d.window.Load()))
	})
}

// Close waits for the commits in progress and detaches from the engine. The
// sequences stay, for the next destination of this name. Requests get a 503 from then on.
func (d *Destination) Close() error {
	d.mu.Lock()
	d.stop()
	d.mu.Unlock()
	d.work.Wait()
	d.poster.close()
	return d.each((*inbound).detach)
}

// Delete is Close, but first ends every sequence. What they hold behind a gap
// is dead-lettered. If a full queue has no room for that, it returns
// [queue.ErrQueueFull], and the next destination of this name finishes the job.
func (d *Destination) Delete(ctx context.Context) error {
	err := d.each(func(in *inbound) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := in.end(); err != nil {
			return err
		}
		return in.flush()
	})
	if err = errors.Join(err, d.Close()); err != nil || d.mailbox == nil {
		return err
	}
	return d.mailbox.Delete(ctx)
}
