// Package natsapi serves an engine on a NATS connection, as a micro service:
// plain requests for any NATS client, and sessions for package client.
package natsapi

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"golang.org/x/time/rate"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Engine is what the service needs of an engine.
type Engine interface {
	access.Engine
	wire.ConsumerSource

	ID() string
	MaxBodyBytes() int
	Done() <-chan struct{}

	PublishAsync(ctx context.Context, name string, m queue.Message, options ...edge.PublishOption) edge.Pending
	PublishBatchAsync(ctx context.Context, name string, ms []queue.Message, options ...edge.PublishOption) edge.PendingBatch
	Produce(ctx context.Context, name string, config edge.ProducerConfig) (*edge.Producer, error)
	DeleteProducer(ctx context.Context, name string) error

	DeclareQueue(ctx context.Context, name string, config queue.Config) error
	Queue(ctx context.Context, name string) (queue.Config, error)
	DeleteQueue(ctx context.Context, name string, options queue.DeleteOptions) error
	DeclareSelector(ctx context.Context, config selector.Config) error
	DeleteSelector(ctx context.Context, name string) error
	SetCredit(ctx context.Context, name string, window int) error
	SetPaused(ctx context.Context, name string, paused bool) error
	Apply(ctx context.Context, d graph.Definition, options graph.ApplyOptions) (graph.Changes, error)
	Peek(ctx context.Context, name string, options queue.PeekOptions) (queue.Page, error)
	Audit(ctx context.Context) (credit.Audit, error)
}

// Options configures a service. The zero value serves everyone, as "qengine".
type Options struct {
	// Name is the first token of every subject.
	Name    string
	Version string
	Logger  *slog.Logger
	// Authenticate is called for every call, with its Qengine-Token or "".
	Authenticate func(token string) (*access.User, error)
	Guard        *access.Guard
	// Consumers is shared with whatever else serves the same engine.
	Consumers *wire.Registry
	// Apply takes the place of the engine's.
	Apply func(context.Context, graph.Definition, graph.ApplyOptions) (graph.Changes, error)
}

// What one endpoint's subscription buffers before NATS drops its messages.
const (
	pendingMessages = 256 << 10
	pendingBytes    = 128 << 20
)

// A Service is a running API.
type Service struct {
	Options
	nc     *nats.Conn
	engine Engine
	micro  micro.Service
	verbs  map[string]verb
	// streamSubject is this service's alone, so that a session never reaches its successor.
	streamSubject string
	tallies       map[string]*tally // by endpoint; fixed once serving
	noisy         *rate.Limiter     // of log lines that a client can cause

	// serving ends when Stop begins, and with it every call that waits on others.
	serving     context.Context
	stopServing context.CancelFunc
	calls       budget // plain calls, which Stop waits for
	publishes   budget
	receipts    lanes[struct{}]
	waits       lanes[waitLane]
	bodies      bodyStore
	batches     batches
	stop        sync.Once

	mu       sync.Mutex
	sessions map[wire.SessionID]*session
}

// Start serves e on nc, and returns once the NATS server knows of it.
func Start(nc *nats.Conn, e Engine, options Options) (*Service, error) {
	s := &Service{
		Options: options.withDefaults(e), nc: nc, engine: e,
		tallies: map[string]*tally{}, sessions: map[wire.SessionID]*session{},
		noisy:     rate.NewLimiter(rate.Every(5*time.Second), 3),
		calls:     budget{what: "requests", maxCount: 16 << 10, maxBytes: 256 << 20},
		publishes: budget{what: "publishes that wait for room", maxCount: 16 << 10, maxBytes: 128 << 20},
	}
	if err := wire.CheckEngineName(s.Name); err != nil {
		return nil, err
	}
	s.verbs = s.adminVerbs()
	s.addBackupVerbs()
	s.streamSubject = s.subject(wire.VerbStream, rand.Text())
	s.serving, s.stopServing = context.WithCancel(context.Background())
	if err := s.subscribe(); err != nil {
		s.stopServing()
		if s.micro != nil {
			err = errors.Join(err, s.micro.Stop())
		}
		return nil, fmt.Errorf("serving %s on NATS: %w", s.Name, err)
	}
	go func() {
		select {
		case <-e.Done():
			_ = s.Stop(context.Background()) // nobody is left to tell
		case <-s.serving.Done():
		}
	}()
	return s, nil
}

func (o Options) withDefaults(e Engine) Options {
	o.Name = cmp.Or(o.Name, wire.DefaultName)
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if o.Authenticate == nil {
		anyone := access.Anyone()
		o.Authenticate = func(string) (*access.User, error) { return anyone, nil }
	}
	if o.Guard == nil {
		o.Guard = access.NewGuard(e, new(access.Policy))
	}
	if o.Consumers == nil {
		o.Consumers = wire.NewRegistry(e)
	}
	if o.Apply == nil {
		o.Apply = e.Apply
	}
	return o
}

func (s *Service) subject(tokens ...string) string { return s.Name + "." + strings.Join(tokens, ".") }

var plainVersion = regexp.MustCompile(`^(0|[1-9]\d*)(\.(0|[1-9]\d*)){2}`)

func (s *Service) subscribe() (err error) {
	endpoints := s.endpoints()
	for _, e := range endpoints {
		s.tallies[e.name()] = new(tally)
	}
	s.watchErrors()
	s.micro, err = micro.AddService(s.nc, micro.Config{
		Name:         s.Name,
		Version:      cmp.Or(plainVersion.FindString(strings.TrimPrefix(s.Version, "v")), "0.0.0"),
		Description:  "qengine: a graph of durable queues",
		Metadata:     map[string]string{"engine_id": s.engine.ID()},
		StatsHandler: func(e *micro.Endpoint) any { return s.tallies[e.Name].report() },
	})
	if err != nil {
		return err
	}
	for _, e := range endpoints {
		options := []micro.EndpointOpt{micro.WithEndpointSubject(e.subject), micro.WithEndpointPendingLimits(pendingMessages, pendingBytes)}
		if e.verb == wire.VerbSession {
			// An engine that hangs must not take sessions away from its successor.
			options = append(options, micro.WithEndpointQueueGroupDisabled())
		}
		if err := s.micro.AddEndpoint(e.name(), s.handler(e), options...); err != nil {
			return err
		}
	}
	if err := s.nc.Flush(); err != nil {
		return err
	}
	return wire.Denied(s.nc, s.Name+".")
}

// watchErrors learns what the connection reports only to its error handler.
func (s *Service) watchErrors() {
	previous := s.nc.ErrorHandler()
	s.nc.SetErrorHandler(func(nc *nats.Conn, sub *nats.Subscription, err error) {
		switch {
		case s.serving.Err() != nil:
		case errors.Is(err, nats.ErrPermissionViolation):
			s.warn("the NATS server denies the engine a subject: add it to the permissions of the engine's NATS user", "error", err)
			return
		case sub != nil && errors.Is(err, nats.ErrSlowConsumer) && sub.Subject == s.subject(wire.VerbPublish, ">"):
			s.tallies[wire.VerbPublish].overrun.Store(sub)
			s.warn("publishes arrive faster than they can be stored, and some are dropped: send requests, and bound how many await their receipts",
				"dropped", s.tallies[wire.VerbPublish].report().Dropped)
			return
		}
		if previous != nil {
			previous(nc, sub, err)
		}
	})
}

func (s *Service) warn(message string, args ...any) {
	if s.noisy.Allow() {
		s.Logger.Warn(message, args...)
	}
}

// Dropped returns how many plain publishes were lost with nobody to tell.
func (s *Service) Dropped() int64 { return s.tallies[wire.VerbPublish].report().Dropped }

// Stop answers the calls that are under way, gives up those that wait for room
// or deliveries, and tells Go clients to look for the engine's successor. It
// leaves consumers attached, and the connection open. It returns early when ctx ends.
func (s *Service) Stop(ctx context.Context) (err error) {
	s.stop.Do(func() {
		err = s.micro.Stop()
		s.drainPublishes(ctx)
		s.stopServing()
		var sessions sync.WaitGroup
		s.mu.Lock()
		for _, ses := range s.sessions {
			sessions.Go(func() { ses.drain(ctx) })
		}
		s.mu.Unlock()
		sessions.Wait()
		s.calls.close(ctx)
		if s.nc.IsConnected() {
			_ = s.nc.FlushTimeout(time.Second) // the answers are a courtesy, and the callers retry
		}
	})
	return cmp.Or(err, ctx.Err())
}

// drainPublishes stores the publishes that reached the subscription before it
// was stopped, since those without a reply subject have nobody to retry them.
func (s *Service) drainPublishes(ctx context.Context) {
	if !s.nc.IsConnected() || s.nc.FlushTimeout(time.Second) != nil {
		return
	}
	tally := s.tallies[wire.VerbPublish]
	for seen := int64(-1); seen != tally.requests.Load() && ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		seen = tally.requests.Load()
		s.receipts.await(ctx, struct{}{})
	}
}
