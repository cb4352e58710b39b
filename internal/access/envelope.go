package access

import (
	"context"
	"slices"
	"strings"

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
	for i := range messages {
		if err := g.checkEnvelope(ctx, u, name, &messages[i]); err != nil {
			return err
		}
	}
	return nil
}

// CheckForward is CheckPublish for the results of a Forward.
func (g *Guard) CheckForward(ctx context.Context, u *User, results []edge.Outgoing) error {
	for _, result := range results {
		if err := g.CheckPublish(ctx, u, result.Queue, result.Message); err != nil {
			return err
		}
	}
	return nil
}

func (g *Guard) checkEnvelope(ctx context.Context, u *User, name string, m *queue.Message) error {
	if m.ReturnAddress != "" && !u.Can(Publish, m.ReturnAddress) {
		return queue.ErrForbidden.Withf("user %s has no publish right on the return address %.255q, where a bounce or a reply would go: add it to the user's publish list", u.Name, m.ReturnAddress)
	}
	if m.Address == "" || u.Can(Publish, m.Address) {
		return nil
	}
	r, err := g.routes(ctx)
	if err != nil {
		return err
	}
	if r.followsAddress(name) && (r.addressee(m.Address) != "" || g.claimed(m.Address)) {
		return queue.ErrForbidden.Withf("user %s has no publish right on %.255q, where an %q selector or a mailbox would take a message with that address: use another address, or add the right",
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

// routes is what one version of the graph says about where an address can lead.
type routes struct {
	version uint64
	queues  map[string]queue.Config
	// byAddress holds the queues from which a message can reach an "@address" selector with its own address.
	byAddress map[string]bool
}

// addressee returns the queue of that name, or else the mailbox that receives for it, or "".
func (r *routes) addressee(name string) string {
	if _, ok := r.queues[name]; ok {
		return name
	}
	for end := strings.LastIndexByte(name, '.'); end > 0; end = strings.LastIndexByte(name[:end], '.') {
		if r.queues[name[:end]].Mailbox {
			return name[:end]
		}
	}
	return ""
}

// followsAddress reports whether its address can decide who gets a message that is published to name.
func (r *routes) followsAddress(name string) bool {
	switch r.addressee(name) {
	case name:
		return r.byAddress[name]
	case "":
		return r.byAddress[queue.DeadLetter]
	}
	return true // a mailbox tells its recipients apart by the address
}

func (g *Guard) routes(ctx context.Context) (*routes, error) {
	version := g.engine.GraphVersion()
	if r := g.latest.Load(); r != nil && r.version == version {
		return r, nil
	}
	d, err := g.engine.Graph(ctx)
	if err != nil {
		return nil, err
	}
	r := &routes{version: version, queues: d.Queues, byAddress: map[string]bool{}}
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
	g.latest.Store(r)
	return r, nil
}
