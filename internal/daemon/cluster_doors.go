package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// leadersHeadStart is how long a node that is in trouble holds its status back, since the leader knows better.
const leadersHeadStart = 300 * time.Millisecond

// nodeDoors are a node's own side of the NATS API. They answer qengine cluster,
// with or without a leader, and refuse all else while there is no majority.
type nodeDoors struct {
	mu     sync.Mutex
	open   map[string]*nodeDoor
	closed bool
}

type nodeDoor struct {
	door
	conn     *nats.Conn
	refusals *nats.Subscription
}

func (a *nodeDoors) reconcile(m *member) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil
	}
	var errs []error
	stale := a.open
	a.open = map[string]*nodeDoor{}
	for _, d := range m.nats.doors() {
		open, err := stale[d.key], error(nil)
		if delete(stale, d.key); open == nil {
			open, err = m.openNodeDoor(d)
		}
		if errs = append(errs, err); err == nil {
			a.open[d.key] = open
		}
	}
	for _, d := range stale {
		d.conn.Close()
	}
	return errors.Join(errs...)
}

// refuseWhileOutnumbered is not for a joined NATS system, where a majority that this node cannot see may be answering.
func (a *nodeDoors) refuseWhileOutnumbered(m *member) {
	a.mu.Lock()
	defer a.mu.Unlock()
	refuse := m.routes != nil && m.node.Outnumbered() != nil
	for _, d := range a.open {
		// After an error the caller gets NATS's own 503.
		if refuse && d.refusals == nil {
			d.refusals, _ = d.subscribe(m.options.Name, ".>", m.refuse)
		} else if !refuse && d.refusals != nil {
			_ = d.refusals.Drain()
			d.refusals = nil
		}
	}
}

func (a *nodeDoors) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, d := range a.open {
		_ = d.conn.Drain() // the answer to this node's own removal may be on its way
	}
	deadline := time.Now().Add(retireTimeout)
	for _, d := range a.open {
		for !d.conn.IsClosed() && time.Now().Before(deadline) {
			time.Sleep(5 * time.Millisecond)
		}
		d.conn.Close()
	}
	a.open, a.closed = nil, true
}

func (m *member) openNodeDoor(d door) (*nodeDoor, error) {
	conn, err := d.open()
	if err != nil {
		return nil, err
	}
	open := &nodeDoor{door: d, conn: conn}
	_, statusErr := open.subscribe(m.options.Name, cluster.SubjectStatus, forAdmins(m.serveStatus))
	_, changeErr := open.subscribe(m.options.Name, cluster.SubjectChange+m.options.Cluster.Node, forAdmins(m.serveChange))
	if err := errors.Join(statusErr, changeErr); err != nil {
		conn.Close()
		return nil, err
	}
	return open, nil
}

// A nodeHandler answers a request, now or later, unless it returns an error.
type nodeHandler func(request *nats.Msg, user *access.User) error

func (d *nodeDoor) subscribe(engine, rest string, serve nodeHandler) (*nats.Subscription, error) {
	sub, err := d.conn.Subscribe(engine+rest, func(request *nats.Msg) {
		// An answer to the engine's own subjects would be a call made with the engine's NATS permissions.
		if first, _, _ := strings.Cut(request.Reply, "."); first == "" || first == engine || strings.HasPrefix(first, "$") {
			return
		}
		user, err := d.authenticate(queue.Headers(request.Header).Get(wire.HeaderToken))
		if err == nil {
			err = serve(request, user)
		}
		if err != nil {
			respond(request, cluster.Status{}, err)
		}
	})
	if err != nil {
		return nil, err
	}
	return sub, sub.SetPendingLimits(16<<10, 64<<20) // more requests get no answer
}

func forAdmins(serve nats.MsgHandler) nodeHandler {
	return func(request *nats.Msg, user *access.User) error {
		err := user.CheckAdmin()
		if err == nil {
			serve(request)
		}
		return err
	}
}

func (m *member) refuse(request *nats.Msg, user *access.User) error {
	if strings.HasPrefix(request.Subject, m.options.Name+".cluster.") {
		return nil
	}
	if _, err := m.node.WayToLeader(); err != nil && !m.node.Leads() {
		return discreet(user, err)
	}
	return nil // a leader has just been found, and has the request too
}

func (m *member) serveStatus(request *nats.Msg) {
	if m.node.Leads() {
		respond(request, m.status(m.node.Status(context.Background())), nil)
	} else if m.Ready() != nil {
		time.AfterFunc(leadersHeadStart, func() { respond(request, m.status(m.node.RecentStatus()), nil) })
	}
}

func (m *member) serveChange(request *nats.Msg) {
	var change cluster.Change
	err := wire.ParseJSON(request.Data, &change)
	if err == nil {
		err = m.node.Change(context.Background(), change)
	}
	respond(request, m.node.RecentStatus(), err)
}

func respond(request *nats.Msg, status cluster.Status, err error) {
	var reply nats.Msg
	if err == nil {
		reply.Data, err = json.Marshal(status)
	}
	if err != nil {
		reply.Header, reply.Data = wire.ErrorHeader(err), wire.ErrorBody(err)
	}
	_ = request.RespondMsg(&reply) // the caller reports its loss
}
