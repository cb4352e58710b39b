package natsapi

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// An endpoint serves one verb. serve runs on the subscription's goroutine, so
// it hands whatever takes long to another. Its error is the answer.
type endpoint struct {
	verb, subject string
	serve         func(*request) error
}

func (e endpoint) name() string { return strings.ReplaceAll(e.verb, ".", "-") }

func (s *Service) endpoints() []endpoint {
	named := func(verb string, serve func(*request) error) endpoint {
		return endpoint{verb, s.subject(verb, ">"), serve}
	}
	endpoints := []endpoint{
		named(wire.VerbPublish, s.publish),
		named(wire.VerbConsume, s.concurrently(s.consume)),
		named(wire.VerbFetch, s.concurrently(s.fetch)),
		named(wire.VerbNext, s.concurrently(s.next)),
		named(wire.VerbBody, s.concurrently(s.body)),
		named(wire.VerbClose, s.concurrently(s.closeConsumer)),
	}
	for _, verb := range []string{wire.VerbAck, wire.VerbRelease, wire.VerbReturn, wire.VerbReject, wire.VerbExtend, wire.VerbForward} {
		endpoints = append(endpoints, named(verb, s.concurrently(func(r *request) error { return s.settle(r, verb) })))
	}
	return append(append(endpoints, s.adminEndpoints()...),
		endpoint{wire.VerbSession, s.subject(wire.VerbSession), s.openSession},
		endpoint{wire.VerbStream, s.streamSubject, nil},
	)
}

// A request is a plain call by a known user.
type request struct {
	service *Service
	tally   *tally
	user    *access.User
	token   string
	// name is the rest of the subject: a queue, a selector or a consumer's id.
	name   string
	reply  string
	header map[string][]string
	data   []byte
}

func (s *Service) handler(e endpoint) micro.HandlerFunc {
	if e.verb == wire.VerbStream {
		return s.receivePacket
	}
	tally, prefix := s.tallies[e.name()], strings.TrimSuffix(e.subject, ">")
	return func(in micro.Request) {
		defer tally.requests.Add(1)
		r := &request{
			service: s, tally: tally, name: strings.TrimPrefix(in.Subject(), prefix), reply: s.replySubject(in),
			header: in.Headers(), data: in.Data(), token: queue.Headers(in.Headers()).Get(wire.HeaderToken),
		}
		var err error
		if r.user, err = s.Authenticate(r.token); errors.Is(err, queue.ErrUnauthorized) {
			err = queue.ErrUnauthorized.Withf("this engine has users, and the request has no valid token: give one with --token, or in the header %s", wire.HeaderToken)
		}
		if err == nil {
			err = e.serve(r)
		}
		if err != nil {
			// Only this way of answering shows in micro's own count of errors.
			r.count(err, e.verb == wire.VerbPublish)
			if header := wire.ErrorHeader(err); r.reply != "" {
				_ = in.Error(header.Get(micro.ErrorCodeHeader), header.Get(micro.ErrorHeader), wire.ErrorBody(err)) // micro counts a failure
			}
		}
	}
}

// replySubject returns where to answer, or "". An answer to the engine's own
// subjects would be a call made with the engine's NATS permissions.
func (s *Service) replySubject(in micro.Request) string {
	reply := in.Reply()
	if first, _, _ := strings.Cut(reply, "."); first == s.Name || first == "$SRV" || first == "$JS" || first == "$SYS" {
		return ""
	}
	return reply
}

// concurrently runs serve on a goroutine of its own, so that calls share commits.
func (s *Service) concurrently(serve func(*request) error) func(*request) error {
	return func(r *request) error {
		if err := s.calls.take(len(r.data)); err != nil {
			return err
		}
		go func() {
			defer s.calls.give(len(r.data))
			if err := serve(r); err != nil {
				if errors.Is(err, context.Canceled) {
					err = errStopping()
				}
				r.count(err, false)
				r.send(wire.ErrorHeader(err), wire.ErrorBody(err))
			}
		}()
		return nil
	}
}

// ctx is for work that ends by itself. It outlasts the start of Stop, so that the work is answered.
func (r *request) ctx() context.Context { return context.WithoutCancel(r.service.serving) }

func (r *request) count(err error, isPublish bool) {
	r.tally.errors.Add(1)
	if isPublish && r.reply == "" {
		r.service.warn("a publish without a reply subject was dropped: send it as a request to learn of this",
			"queue", r.name[:min(len(r.name), queue.MaxNameBytes)], "error", err, "dropped", r.tally.dropped.Add(1))
	}
}

func (r *request) send(header nats.Header, data []byte) {
	if r.reply == "" {
		return
	}
	nc := r.service.nc
	err := nc.PublishMsg(&nats.Msg{Subject: r.reply, Header: header, Data: data})
	if errors.Is(err, nats.ErrMaxPayload) {
		err = queue.ErrTooLarge.Withf("the answer has %d bytes and the NATS server's max_payload is %d: ask for less, raise that, or use HTTP or the Go client", len(data), nc.MaxPayload())
		err = nc.PublishMsg(&nats.Msg{Subject: r.reply, Header: wire.ErrorHeader(err), Data: wire.ErrorBody(err)})
	}
	if err != nil {
		r.service.warn("an answer could not be sent", "error", err)
	}
}

func sendJSON[T any](r *request, answer T) error {
	data, err := json.Marshal(answer)
	if err == nil {
		r.send(nil, data)
	}
	return err
}

// A tally counts what micro cannot, since most answers come after the handler has returned.
type tally struct {
	requests, errors, dropped atomic.Int64
	// overrun is the endpoint's subscription, once its buffer has been full.
	overrun atomic.Pointer[nats.Subscription]
	lost    atomic.Int64 // as the subscription last reported
}

type tallyReport struct {
	Errors  int64 `json:"errors"`
	Dropped int64 `json:"dropped,omitempty"`
}

func (t *tally) report() tallyReport {
	if sub := t.overrun.Load(); sub != nil {
		if lost, err := sub.Dropped(); err == nil {
			t.lost.Store(int64(lost))
		}
	}
	return tallyReport{Errors: t.errors.Load(), Dropped: t.dropped.Load() + t.lost.Load()}
}
