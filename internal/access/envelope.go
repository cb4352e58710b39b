package access

import (
	"context"
	"slices"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// CheckPublish guards publishing messages to a queue, by any call. The user
// needs the right on that queue, and on any other that an envelope could steer a message into.
func (g *Guard) CheckPublish(ctx context.Context, u *User, name string, messages ...queue.Message) error {
	if u.IsAdmin() {
		return nil
	}
	if err := u.Check(Publish, name); err != nil {
		return err
	}
	check := envelopeCheck{guard: g, user: u}
	for i := range messages {
		if err := check.message(ctx, name, &messages[i]); err != nil {
			return err
		}
	}
	return nil
}

// CheckForward is CheckPublish for the results of a Forward.
func (g *Guard) CheckForward(ctx context.Context, u *User, results []edge.Outgoing) error {
	if u.IsAdmin() {
		return nil
	}
	check := envelopeCheck{guard: g, user: u}
	for i := range results {
		if err := u.Check(Publish, results[i].Queue); err != nil {
			return err
		}
		if err := check.message(ctx, results[i].Queue, &results[i].Message); err != nil {
			return err
		}
	}
	return nil
}

// An envelopeCheck reads the graph at most once, and only if an address calls for it.
type envelopeCheck struct {
	guard  *Guard
	user   *User
	routes *routes
}

// steeringHeaders are those from which a redrive takes a message's queue and envelope.
var steeringHeaders = [...]string{deadletter.HeaderQueue, deadletter.HeaderOriginalAddress, deadletter.HeaderOriginalReturnAddress}

func (c *envelopeCheck) message(ctx context.Context, name string, m *queue.Message) error {
	u := c.user
	if m.ReturnAddress != "" && !u.Can(Publish, m.ReturnAddress) {
		return queue.ErrForbidden.Withf("user %s has no publish right on the return address %.255q, where a bounce or a reply would go: add it to the user's publish list", u.Name, m.ReturnAddress)
	}
	if len(m.Headers) > 0 {
		for _, header := range steeringHeaders {
			for _, value := range m.Headers.Values(header) {
				if !u.Can(Publish, value) {
					return queue.ErrForbidden.Withf("user %s has no publish right on %.255q, where a redrive would follow the header %s: remove the header", u.Name, value, header)
				}
			}
		}
	}
	if m.Address == "" || u.Can(Publish, m.Address) {
		return nil
	}
	if c.routes == nil {
		var err error
		if c.routes, err = c.guard.routes(ctx); err != nil {
			return err
		}
	}
	// A redrive would move it to the queue in its header, and on from there.
	steered := c.routes.byAddress[name] || c.routes.byAddress[m.Headers.Get(deadletter.HeaderQueue)]
	if steered && (c.routes.exists(m.Address) || c.guard.claimed(m.Address)) {
		return queue.ErrForbidden.Withf("user %s has no publish right on %.255q, to which an %q selector would take a message with that address: use another address, or add the right",
			u.Name, m.Address, selector.ByAddress)
	}
	return nil
}

// claimed reports whether a name is set aside for some user's queue, which may not exist just now.
func (g *Guard) claimed(name string) bool {
	names := func(pattern string) bool { return pattern != Everything && matches(pattern, name) }
	return slices.ContainsFunc(g.policy.Users(), func(u User) bool {
		return slices.ContainsFunc(u.Consume, names) || slices.ContainsFunc(u.Admin, names)
	})
}

// routes is what the graph says about where an address can lead.
type routes struct {
	queues map[string]queue.Config
	// byAddress holds the queues from which a message can reach an "@address" selector with its own address.
	byAddress map[string]bool
}

func (r *routes) exists(name string) bool {
	_, ok := r.queues[name]
	return ok
}

func (g *Guard) routes(ctx context.Context) (*routes, error) {
	d, err := g.engine.Graph(ctx)
	if err != nil {
		return nil, err
	}
	r := &routes{queues: d.Queues, byAddress: map[string]bool{}}
	feeders := map[string][]string{}
	for _, s := range d.Selectors {
		// In dead-letter, "@address" follows only return addresses, which are always checked.
		if s.From != queue.DeadLetter || s.Target() != selector.ByAddress {
			feeders[s.Target()] = append(feeders[s.Target()], s.From)
		}
	}
	for name := range d.Queues {
		feeders[queue.DeadLetter] = append(feeders[queue.DeadLetter], name)
	}
	for pending := slices.Clone(feeders[selector.ByAddress]); len(pending) > 0; pending = pending[1:] {
		if name := pending[0]; !r.byAddress[name] {
			r.byAddress[name] = true
			pending = append(pending, feeders[name]...)
		}
	}
	return r, nil
}
