package natsapi

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A verb takes JSON and answers with JSON, the same in a plain request and in a session.
type verb struct {
	named bool // it acts on a queue, a selector or a producer
	run   func(ctx context.Context, u *access.User, name string, body []byte) ([]byte, error)
}

// nothing is the empty JSON object.
type nothing struct{}

func query[In, Out any](run func(context.Context, *access.User, string, In) (Out, error)) verb {
	return verb{named: true, run: func(ctx context.Context, u *access.User, name string, body []byte) ([]byte, error) {
		var in In
		if err := wire.ParseJSON(body, &in); err != nil {
			return nil, err
		}
		out, err := run(ctx, u, name, in)
		if err != nil {
			return nil, err
		}
		return json.Marshal(out)
	}}
}

func command[In any](run func(context.Context, *access.User, string, In) error) verb {
	return query(func(ctx context.Context, u *access.User, name string, in In) (nothing, error) {
		return nothing{}, run(ctx, u, name, in)
	})
}

func wholeEngine[Out any](run func(context.Context, *access.User) (Out, error)) verb {
	v := query(func(ctx context.Context, u *access.User, _ string, _ nothing) (Out, error) { return run(ctx, u) })
	v.named = false
	return v
}

func (s *Service) adminVerbs() map[string]verb {
	return map[string]verb{
		wire.VerbInfo:  wholeEngine(func(_ context.Context, u *access.User) (wire.Info, error) { return s.info(u), nil }),
		wire.VerbStats: wholeEngine(s.Guard.Stats),
		wire.VerbGraph: wholeEngine(s.Guard.Graph),
		wire.VerbAudit: wholeEngine(s.audit),
		wire.VerbApply: {run: query(s.apply).run},

		wire.VerbPeek: query(s.plainPeek),
		wire.VerbRedrive: query(func(ctx context.Context, u *access.User, name string, o deadletter.RedriveOptions) (deadletter.RedriveResult, error) {
			return s.Guard.Redrive(ctx, u, name, o)
		}),

		wire.VerbPutQueue:    command(s.declareQueue),
		wire.VerbGetQueue:    query(s.queue),
		wire.VerbDeleteQueue: command(s.deleteQueue),

		wire.VerbPutSelector: command(s.declareSelector),
		wire.VerbGetSelector: query(func(ctx context.Context, u *access.User, name string, _ nothing) (selector.Config, error) {
			return s.Guard.Selector(ctx, u, name)
		}),
		wire.VerbDeleteSelector: s.onSelector(s.engine.DeleteSelector),
		wire.VerbPause:          s.onSelector(func(ctx context.Context, name string) error { return s.engine.SetPaused(ctx, name, true) }),
		wire.VerbResume:         s.onSelector(func(ctx context.Context, name string) error { return s.engine.SetPaused(ctx, name, false) }),
		wire.VerbCredit:         command(s.setCredit),

		wire.VerbDeleteProducer: command(s.deleteProducer),
	}
}

func (s *Service) adminEndpoints() (endpoints []endpoint) {
	for _, name := range slices.Sorted(maps.Keys(s.verbs)) {
		v, subject := s.verbs[name], s.subject(name)
		if v.named {
			subject += ".>"
		}
		endpoints = append(endpoints, endpoint{name, subject, s.concurrently(func(r *request) error {
			answer, err := v.run(r.ctx(), r.user, r.name, r.data)
			if err == nil {
				r.send(nil, answer)
			}
			return err
		})})
	}
	return endpoints
}

func (s *Service) info(u *access.User) wire.Info {
	return wire.Info{Name: s.Name, EngineID: s.engine.ID(), Version: s.Version, MaxBodyBytes: s.engine.MaxBodyBytes(), User: u.Name}
}

func (s *Service) audit(ctx context.Context, u *access.User) (credit.Audit, error) {
	if err := u.CheckAdmin(); err != nil {
		return credit.Audit{}, err
	}
	return s.engine.Audit(ctx)
}

func (s *Service) apply(ctx context.Context, u *access.User, _ string, wish wire.ApplyRequest) (graph.Changes, error) {
	if err := u.CheckAdmin(); err != nil {
		return graph.Changes{}, err
	}
	if wish.Queues == nil && wish.Selectors == nil {
		return graph.Changes{}, queue.ErrInvalid.Withf(`the request has no graph, and applying none would remove the last one: send {"queues": {...}, "selectors": [...]}`)
	}
	return s.Apply(ctx, wish.Definition, wish.ApplyOptions)
}

func (s *Service) peek(ctx context.Context, u *access.User, name string, o queue.PeekOptions) (queue.Page, error) {
	if err := u.Check(access.Consume, name); err != nil {
		return queue.Page{}, err
	}
	return s.engine.Peek(ctx, name, o)
}

func (s *Service) plainPeek(ctx context.Context, u *access.User, name string, o queue.PeekOptions) (queue.Page, error) {
	page, err := s.peek(ctx, u, name, o)
	page.Entries = append([]queue.Entry{}, page.Entries...)
	for i := range page.Entries {
		page.Entries[i].Message = wire.WithoutNulls(page.Entries[i].Message)
	}
	return page, err
}

func (s *Service) declareQueue(ctx context.Context, u *access.User, name string, config queue.Config) error {
	if err := u.Check(access.Admin, name); err != nil {
		return err
	}
	return s.engine.DeclareQueue(ctx, name, config)
}

func (s *Service) queue(ctx context.Context, u *access.User, name string, _ nothing) (queue.Config, error) {
	if err := u.CheckSees(name); err != nil {
		return queue.Config{}, err
	}
	return s.engine.Queue(ctx, name)
}

func (s *Service) deleteQueue(ctx context.Context, u *access.User, name string, o queue.DeleteOptions) error {
	if err := s.Guard.CheckDeleteQueue(ctx, u, name, o); err != nil {
		return err
	}
	return s.engine.DeleteQueue(ctx, name, o)
}

func (s *Service) declareSelector(ctx context.Context, u *access.User, name string, config selector.Config) error {
	if config.Name = cmp.Or(config.Name, name); config.Name != name {
		return queue.ErrInvalid.Withf("the subject names the selector %.60q and the body %.60q: leave the name out of the body", name, config.Name)
	}
	if err := s.Guard.CheckDeclareSelector(ctx, u, config); err != nil {
		return err
	}
	return s.engine.DeclareSelector(ctx, config)
}

func (s *Service) onSelector(run func(ctx context.Context, name string) error) verb {
	return command(func(ctx context.Context, u *access.User, name string, _ nothing) error {
		if err := s.Guard.CheckSelector(ctx, u, name); err != nil {
			return err
		}
		return run(ctx, name)
	})
}

func (s *Service) setCredit(ctx context.Context, u *access.User, name string, wish wire.CreditRequest) error {
	if wish.Credit == nil {
		return queue.ErrInvalid.Withf(`the request has no credit: send {"credit": 32}`)
	}
	if err := s.Guard.CheckSelector(ctx, u, name); err != nil {
		return err
	}
	return s.engine.SetCredit(ctx, name, *wish.Credit)
}

func (s *Service) deleteProducer(ctx context.Context, u *access.User, name string, _ nothing) error {
	if err := s.Guard.CheckDeleteProducer(ctx, u, name); err != nil {
		return err
	}
	return s.engine.DeleteProducer(ctx, name)
}
