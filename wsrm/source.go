package wsrm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/rmsource"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// reattachDelay is the pause after a commit has failed, before the source reads its state again.
const reattachDelay = time.Second

// A Source sends a queue's messages to a partner, once each and in order. It
// creates a sequence when there is something to send, and another whenever the
// partner loses one. It retries for as long as it takes, and stats say why it waits.
type Source struct {
	engine   *engine.Engine
	config   SourceConfig
	protocol rmsource.Config
	log      quietLog
	intake   *intake
	// Messages have connections of their own, so that a poll never waits behind one.
	messages, polls *poster

	posted chan *posted
	finish chan struct{}
	stop   context.CancelFunc
	done   chan struct{}

	// These are the loop's until done is closed.
	consumer *edge.Consumer
	err      error
}

// posted is an envelope that came to the source's own address.
type posted struct {
	envelope *soap.Envelope
	fault    *soap.Fault
	taken    chan bool // true once its effects are durable
}

// NewSource starts a source, and resumes the sequence that one of the same name
// left. It does not wait for the partner. ctx bounds only this call. Close it before the engine.
func NewSource(ctx context.Context, e *engine.Engine, config SourceConfig) (*Source, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config.Name = cmp.Or(config.Name, config.Queue)
	s := &Source{
		engine: e, config: config, protocol: config.protocol(e.MaxBodyBytes()), log: newQuietLog(config.Logger, "wsrm_source", config.Name),
		posted: make(chan *posted), finish: make(chan struct{}, 1), done: make(chan struct{}),
	}
	s.intake = newIntake(s.protocol.MaxBodyBytes, nil)
	limit := requestLimit(s.protocol.MaxBodyBytes)
	s.messages, s.polls = newPoster(config.Client, limit), newPoster(config.Client, limit)
	s.messages.authorization, s.polls.authorization = config.authorization(), config.authorization()
	machine, err := s.attach(ctx)
	if err != nil {
		return nil, err
	}
	life, stop := context.WithCancel(context.Background())
	s.stop = stop
	go s.run(life, machine)
	return s, nil
}

func (s *Source) attach(ctx context.Context) (*rmsource.Source, error) {
	consumer, err := s.engine.Consume(ctx, s.config.Queue, edge.ConsumerConfig{
		Name: prefix + "." + s.config.Name, Owner: owner, Hold: true, Operation: selector.Move,
		Credit: s.protocol.Window, Match: s.config.Match, Filter: s.config.Filter,
	})
	if err != nil {
		return nil, err
	}
	state, err := consumer.State(ctx)
	var machine *rmsource.Source
	if err == nil {
		machine, err = rmsource.Restore(s.protocol, state, time.Now())
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("resuming the source %s: %w", s.config.Name, err), consumer.Close())
	}
	s.consumer = consumer
	consumer.SetStatus(s.status(machine))
	return machine, nil
}

func (s *Source) run(ctx context.Context, machine *rmsource.Source) {
	defer close(s.done)
	defer s.messages.close()
	defer s.polls.close()
	for {
		err := s.drive(ctx, machine)
		if err == nil || ctx.Err() != nil {
			return
		}
		if s.err = s.consumer.Err(); s.err == nil {
			s.log.warn("a commit failed, so the source resumes from what is stored", slog.String("error", err.Error()))
			if !sleep(ctx, reattachDelay) {
				return
			}
			machine, s.err = s.attach(context.WithoutCancel(ctx))
		}
		if s.err != nil {
			s.log.warn("the source has stopped", slog.String("error", s.err.Error()))
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// ServeHTTP takes what the partner posts to AcksTo, and answers once that is durable.
// It checks no credentials, and whoever reaches it can acknowledge messages: wrap it in a handler that does.
func (s *Source) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.intake.serve(w, r, func(env *soap.Envelope) { s.respond(w, r, env) })
}

func (s *Source) respond(w http.ResponseWriter, r *http.Request, env *soap.Envelope) {
	p := &posted{envelope: env, taken: make(chan bool, 1)}
	select {
	case s.posted <- p:
	case <-s.done:
		p.taken <- false
	case <-r.Context().Done():
		p.taken <- false
	}
	switch {
	case !<-p.taken:
		unavailable(w)
	case p.fault != nil:
		soap.Respond(w, faultAnswer(env, p.fault))
	default:
		soap.Respond(w, nil)
	}
}

// Done is closed when the source has stopped: it was closed, its selector or queue was deleted, or the engine stopped.
func (s *Source) Done() <-chan struct{} { return s.done }

// Err returns why the source has stopped, or nil while it runs.
func (s *Source) Err() error {
	select {
	case <-s.done:
		return cmp.Or(s.err, error(queue.ErrConsumerClosed))
	default:
		return nil
	}
}

// Close stops the source at once and waits for its requests to end. Its sequence
// stays open and its messages stay in its hand, for the next source of this name.
func (s *Source) Close() error {
	s.stop()
	<-s.done
	return s.consumer.Close()
}

// Delete closes and terminates the sequence, for as long as ctx allows, and then
// removes the source for good. What the partner has not acknowledged returns to the queue.
func (s *Source) Delete(ctx context.Context) error {
	select {
	case s.finish <- struct{}{}:
	default:
	}
	select {
	case <-s.done:
	case <-ctx.Done():
	}
	s.stop()
	<-s.done
	return s.consumer.Delete(context.WithoutCancel(ctx))
}
