package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// leadersHeadStart is how long a node that is in trouble holds its status back, since the leader knows better.
const leadersHeadStart = 300 * time.Millisecond

// adminDoors answer qengine cluster, on every node and with or without a leader.
type adminDoors struct {
	mu     sync.Mutex
	open   map[string]*nats.Conn
	closed bool
}

func (a *adminDoors) reconcile(m *member) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil
	}
	var errs []error
	stale := maps.Clone(a.open)
	a.open = map[string]*nats.Conn{}
	for _, d := range m.nats.doors() {
		conn, err := stale[d.key], error(nil)
		if delete(stale, d.key); conn == nil {
			conn, err = m.openAdminDoor(d)
		}
		if errs = append(errs, err); err == nil {
			a.open[d.key] = conn
		}
	}
	for _, conn := range stale {
		conn.Close()
	}
	return errors.Join(errs...)
}

func (a *adminDoors) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, conn := range a.open {
		_ = conn.Drain() // the answer to this node's own removal may be on its way
	}
	for _, conn := range a.open {
		for deadline := time.Now().Add(retireTimeout); !conn.IsClosed() && time.Now().Before(deadline); {
			time.Sleep(5 * time.Millisecond)
		}
		conn.Close()
	}
	a.open, a.closed = nil, true
}

func (m *member) openAdminDoor(d door) (*nats.Conn, error) {
	conn, err := d.open()
	if err != nil {
		return nil, err
	}
	name := m.options.Name
	for subject, serve := range map[string]nats.MsgHandler{
		name + cluster.SubjectStatus:                          m.serveStatus,
		name + cluster.SubjectChange + m.options.Cluster.Node: m.serveChange,
	} {
		sub, err := conn.Subscribe(subject, func(request *nats.Msg) {
			// An answer to the engine's own subjects would be a call made with the engine's NATS permissions.
			if first, _, _ := strings.Cut(request.Reply, "."); first == "" || first == name || strings.HasPrefix(first, "$") {
				return
			}
			user, err := d.authenticate(queue.Headers(request.Header).Get(wire.HeaderToken))
			if err == nil {
				err = user.CheckAdmin()
			}
			if err != nil {
				respond(request, cluster.Status{}, err)
				return
			}
			serve(request)
		})
		if err == nil {
			err = sub.SetPendingLimits(256, 1<<20) // more requests get no answer
		}
		if err != nil {
			conn.Close()
			return nil, err
		}
	}
	return conn, nil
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
