package bridge

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
)

// streamAckWait is short, because a redelivery is harmless and what was lost in an outage is waited for.
const streamAckWait = 2 * time.Second

// askJetStream runs calls to the JetStream API, and gives up as soon as the server denies one.
func askJetStream(ctx context.Context, nc *nats.Conn, calls func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, serverPatience)
	defer cancel()
	w, done := newWatch(nc), make(chan error, 1)
	go func() { done <- calls(ctx) }()
	poll := time.NewTicker(tick / 10)
	defer poll.Stop()
	for {
		select {
		case err := <-done:
			return err
		case <-poll.C:
		}
		if d := w.denied(); d.publish && strings.HasPrefix(d.subject, "$JS.") {
			cancel()
			if <-done == nil {
				return nil
			}
			return d.err()
		}
	}
}

// connect finds the stream and its consumer, and learns what the consumer has been told.
func (s *streamIn) connect(ctx context.Context) error {
	var stream *jetstream.StreamInfo
	var consumer *jetstream.ConsumerInfo
	s.watch.reconnected()
	err := askJetStream(ctx, s.watch.nc, func(ctx context.Context) error {
		found, err := s.js.Stream(ctx, s.config.Stream)
		if err == nil {
			stream = found.CachedInfo()
			consumer, err = s.ensureConsumer(ctx, found)
		}
		return err
	})
	if err != nil {
		return s.explain(err)
	}
	if !stream.Created.Equal(s.stored.Created) || stream.State.LastSeq < s.stored.highest() {
		s.stored = stored{Created: stream.Created}
	}
	if floor := consumer.AckFloor.Stream; floor > 0 {
		s.stored.add(1, floor)
	}
	s.limits, s.previous, s.pull, s.connected = consumer.Config, jetstream.SequencePair{}, pull{}, true
	if s.pullAt = time.Now(); consumer.NumAckPending > 0 {
		// These come again once their ack wait is over, and nothing should pass them.
		s.pullAt = s.pullAt.Add(min(consumer.Config.AckWait, streamAckWait) + tick)
	}
	return nil
}

func (s *streamIn) ensureConsumer(ctx context.Context, stream jetstream.Stream) (*jetstream.ConsumerInfo, error) {
	consumer, err := stream.Consumer(ctx, s.config.Consumer)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		consumer, err = stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
			Durable: s.config.Consumer, Description: "qengine: into the queue " + s.config.Queue, FilterSubject: s.config.Subject,
			AckPolicy: jetstream.AckExplicitPolicy, AckWait: streamAckWait, MaxAckPending: credit.Max,
		})
	}
	if err != nil {
		return nil, err
	}
	settings := consumer.CachedInfo().Config
	if settings.AckPolicy != jetstream.AckExplicitPolicy || settings.HeadersOnly || settings.MaxDeliver > 0 {
		return nil, queue.ErrInvalid.Withf("its consumer %q could lose messages: it needs explicit acks, whole messages and no limit on deliveries", s.config.Consumer)
	}
	// A consumer that somebody else has set up keeps its filter, unless the bridge has one.
	if settings.FilterSubject != s.config.Subject && (s.config.Subject != "" || strings.HasPrefix(settings.Description, "qengine: ")) {
		settings.FilterSubject, settings.FilterSubjects = s.config.Subject, nil
		if consumer, err = stream.UpdateConsumer(ctx, settings); err != nil {
			return nil, err
		}
	}
	return consumer.CachedInfo(), nil
}

func (s *streamIn) explain(err error) error {
	name := s.config.Stream
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound):
		return fmt.Errorf("%w: there is none named %q: create it, or correct the name", jetstream.ErrStreamNotFound, name)
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrJetStreamNotEnabled), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
		return fmt.Errorf("%w, so the stream %q cannot be read: enable it for the bridge's account, or check the domain", jetstream.ErrJetStreamNotEnabled, name)
	case errors.Is(err, context.DeadlineExceeded):
		return queue.ErrUnavailable.Withf("JetStream does not answer about the stream %q", name)
	}
	return fmt.Errorf("cannot read the stream %q: %w", name, err)
}
