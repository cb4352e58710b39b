package daemon

import (
	"net/http"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/httpapi"
	"github.com/queuegraph/qengine/internal/metrics"
	"github.com/queuegraph/qengine/queue"
)

// ServeHTTP answers a call, or has the leader do it.
func (m *member) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := m.serveHTTP(w, r); err != nil {
		httpapi.Refuse(w, err)
	}
}

func (m *member) serveHTTP(w http.ResponseWriter, r *http.Request) error {
	if err := m.checkExposure(m.users.Users()); err != nil {
		return queue.ErrUnavailable.Withf("this node knows of no users yet, and %v", err)
	}
	s := m.leading.Load()
	if s != nil && s.env.Engine.Err() != nil {
		s = nil
	}
	switch {
	case r.URL.Path == "/v1/cluster":
		httpapi.AnswerAdmin(w, r, &m.users, func() cluster.Status { return m.status(m.node.Status(r.Context())) })
	case r.URL.Path == "/metrics" && r.Method == http.MethodGet:
		return m.serveMetrics(w, r, s)
	case s != nil:
		s.ServeHTTP(w, r)
	default:
		way, err := m.node.WayToLeader()
		if err != nil {
			user, _ := m.caller(r)
			return discreet(user, err)
		}
		httpapi.Forward(way.Over, w, r, way.Transport, way.Host)
	}
	return nil
}

func (m *member) caller(r *http.Request) (*access.User, error) {
	return m.users.Authenticate(access.BearerToken(r.Header.Get("Authorization")))
}

// serveMetrics is never passed on, so that scraping every node counts the engine once.
func (m *member) serveMetrics(w http.ResponseWriter, r *http.Request, leading *service) error {
	user, err := m.caller(r)
	if err != nil {
		return err
	}
	var stats *graph.Stats
	if leading != nil {
		current, err := leading.env.Guard.Stats(r.Context(), user)
		if err != nil {
			return err
		}
		stats = &current
	}
	return metrics.ServeNode(w, r, m.status(m.node.RecentStatus()), stats)
}

// discreet keeps the nodes' names and addresses from a caller who is not an admin.
func discreet(user *access.User, err error) error {
	if user != nil && user.IsAdmin() {
		return err
	}
	return queue.ErrUnavailable.Withf("the cluster has no leader with a majority: try again shortly")
}

func (m *member) status(s cluster.Status) cluster.Status {
	if err := m.Ready(); err != nil {
		s.Problem = err.Error()
	}
	return s
}

// passedOnCalls are answered here or not at all, so that none goes round in a circle.
type passedOnCalls struct{ *member }

func (p passedOnCalls) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s := p.leading.Load(); s != nil {
		httpapi.AsSent(r)
		s.ServeHTTP(w, r)
	} else {
		httpapi.Refuse(w, queue.ErrUnavailable.Withf("the leader is changing: try again shortly"))
	}
}
