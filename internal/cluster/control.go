package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/queuegraph/qengine/queue"
)

// maxCallBytes has room for the largest graph.
const maxCallBytes = 128 << 20

// A call is what one member asks of another: a change, or something of its host.
type call struct {
	Change *Change `json:"change,omitempty"`
	Host   []byte  `json:"host,omitempty"`
}

type reply struct {
	Host  []byte       `json:"host,omitempty"`
	Error *queue.Error `json:"error,omitempty"`
}

func (n *Node) serveControl() {
	n.control, n.calls = &http.Client{Transport: n.transportFor(channelControl)}, n.transportFor(channelCalls)
	for c, handler := range map[channel]http.HandlerFunc{channelReport: n.serveReport, channelControl: n.serveCall} {
		server := &http.Server{
			Handler: handler, ReadHeaderTimeout: handshakeTimeout, IdleTimeout: 2 * time.Minute,
			ErrorLog: slog.NewLogLogger(n.options.Logger.Handler(), slog.LevelDebug),
		}
		n.servers = append(n.servers, server)
		n.working.Go(func() { _ = server.Serve(n.gate.inlets[c]) }) // an inlet fails only by being closed
	}
}

// transportFor carries HTTP over a channel, to the member whose id is the URL's host.
func (n *Node) transportFor(c channel) *http.Transport {
	return &http.Transport{
		MaxIdleConnsPerHost: 256, IdleConnTimeout: time.Minute, DisableCompression: true,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			id, _, _ := net.SplitHostPort(address)
			to, ok := n.identity().Membership.withID(id)
			if !ok {
				return nil, errors.New("that node is not a member")
			}
			return n.gate.dial(ctx, to, c)
		},
	}
}

func (n *Node) serveReport(w http.ResponseWriter, _ *http.Request) {
	_ = json.NewEncoder(w).Encode(n.report()) // whoever does not get it asks again
}

func (n *Node) serveCall(w http.ResponseWriter, r *http.Request) {
	var c call
	var answer reply
	err := json.NewDecoder(io.LimitReader(r.Body, maxCallBytes)).Decode(&c)
	if err == nil {
		answer.Host, err = n.answer(r.Context(), c)
	}
	if err != nil {
		answer.Error = &queue.Error{Code: queue.ErrUnavailable.Code, Message: err.Error()}
		if known, ok := errors.AsType[*queue.Error](err); ok {
			answer.Error.Code = known.Code
		}
	}
	_ = json.NewEncoder(w).Encode(answer) // the caller reports its loss
}

func (n *Node) answer(ctx context.Context, c call) ([]byte, error) {
	switch host := n.host.Load(); {
	case host == nil:
		return nil, errNotYet
	case c.Change != nil:
		return nil, n.change(ctx, *c.Change)
	default:
		return (*host).Answer(ctx, c.Host)
	}
}

func (n *Node) callMember(ctx context.Context, to member, c call) ([]byte, error) {
	if to.ID == n.identity().ID {
		return n.answer(ctx, c)
	}
	body, err := json.Marshal(c)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+to.ID+"/", bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	var answer reply
	response, err := n.control.Do(request)
	if err == nil {
		defer response.Body.Close()
		err = json.NewDecoder(io.LimitReader(response.Body, maxCallBytes)).Decode(&answer)
	}
	switch {
	case err != nil:
		return nil, queue.ErrUnavailable.Withf("node %s did not answer, so the call may or may not have taken effect: %v", to.Name, err)
	case answer.Error != nil:
		return nil, answer.Error
	}
	return answer.Host, nil
}

func (n *Node) callLeader(ctx context.Context, c call) ([]byte, error) {
	if leader := n.reign.Load().leader; leader.ID != "" {
		return n.callMember(ctx, leader, c)
	}
	return nil, n.leaderless()
}

// AskLeader has the leader's host answer a request, on this node or another. It gives up when the leader changes.
func (n *Node) AskLeader(ctx context.Context, request []byte) ([]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.reign.Load().over, cancel)()
	answer, err := n.callLeader(ctx, call{Host: request})
	if err != nil && ctx.Err() != nil {
		return nil, errDeposed
	}
	return answer, err
}

// TellOthers gives a request to the host of every other member that is in
// reach, and waits a short while for them. One that misses it must be able to do without.
func (n *Node) TellOthers(ctx context.Context, request []byte) {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	var telling sync.WaitGroup
	id, seen := n.identity(), n.survey.sightings()
	for _, m := range id.Membership.Members {
		if _, ok := seen.of(m); ok && m.ID != id.ID {
			telling.Go(func() { _, _ = n.callMember(ctx, m, call{Host: request}) })
		}
	}
	telling.Wait()
}

// Calls returns the listener of the HTTP calls that other nodes pass on to this one.
func (n *Node) Calls() net.Listener { return n.gate.inlets[channelCalls] }

// A Way leads to the leader's Calls.
type Way struct {
	Transport http.RoundTripper
	// Host goes into the URL.
	Host string
	// Over ends when that node is no longer the leader.
	Over context.Context
}

// WayToLeader fails if no other node is the leader.
func (n *Node) WayToLeader() (Way, error) {
	switch r := n.reign.Load(); {
	case r.leader.ID == "":
		return Way{}, n.leaderless()
	case r.term != 0:
		return Way{}, queue.ErrUnavailable.Withf("the leader is opening or closing its engine: try again shortly")
	default:
		return Way{n.calls, r.leader.ID, r.over}, nil
	}
}
