package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"
)

const (
	// tick is how often a node asks each other one for its report, and looks at what to do.
	tick = 100 * time.Millisecond
	// calmTick takes its place while all is well.
	calmTick = 300 * time.Millisecond
	// reportTimeout is how long a node may be silent before it counts as out of reach.
	reportTimeout  = 1500 * time.Millisecond
	maxReportBytes = 1 << 20
)

// A HostReport is what a node's host tells the others.
type HostReport struct {
	Version string `json:"version"`
	NATS    string `json:"nats"`
	HTTP    string `json:"http"`
	// Annex is the digest of the annex that the host runs, on the leader.
	Annex string `json:"annex,omitempty"`
	// NotReady is why the engine should not be sent work, on the leader.
	NotReady string `json:"not_ready,omitempty"`
}

// A report is what a node says of itself to any other.
type report struct {
	identity
	HostReport
	Settings string `json:"settings"`
	// Enlisted says that the node's id is on its disk. Seed says that a single engine's data is.
	Enlisted bool `json:"enlisted"`
	Seed     bool `json:"seed"`
	// RoutePort is where the node takes a route, once it does.
	RoutePort string `json:"route_port,omitempty"`

	// Serving says that the node leads, and its engine is open.
	Serving  bool   `json:"serving"`
	Retiring bool   `json:"retiring"`
	Stored   uint64 `json:"stored"`
	Applied  uint64 `json:"applied"`
}

// A sighting is the outcome of asking one address for its report.
type sighting struct {
	report // the last that was given, also after an error
	err    error
	// heard is when the report was asked for, and lag is how many committed entries its node then lacked.
	heard time.Time
	lag   uint64
}

// sightings are by address.
type sightings map[string]sighting

// answers returns the reports that are current.
func (all sightings) answers() map[string]report {
	reports := map[string]report{}
	for address, s := range all {
		if s.err == nil {
			reports[address] = s.report
		}
	}
	return reports
}

// of returns the sighting of a member, and whether it is current.
func (all sightings) of(m member) (sighting, bool) {
	s := all[m.Address]
	if s.ID != m.ID && s.err == nil {
		s.err = errors.New("another node is at its address")
	}
	return s, s.err == nil
}

// A survey keeps asking a node's peers for their reports.
type survey struct {
	client *http.Client
	// committed returns this node's commit index.
	committed func() uint64
	// changed is called when a node goes out of reach, or comes back.
	changed func(sighting)

	mu      sync.Mutex
	seen    sightings
	asking  map[string]bool
	pending sync.WaitGroup
}

func newSurvey(g *gate, committed func() uint64, changed func(sighting)) *survey {
	dial := func(ctx context.Context, _, address string) (net.Conn, error) {
		return g.dial(ctx, member{Address: address}, channelReport)
	}
	return &survey{
		client:    &http.Client{Timeout: reportTimeout, Transport: &http.Transport{DialContext: dial, IdleConnTimeout: time.Minute}},
		committed: committed, changed: changed, seen: sightings{}, asking: map[string]bool{},
	}
}

func (s *survey) sightings() sightings {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.seen)
}

// refresh asks the addresses in the background, so that a silent one delays no other, and forgets the rest.
func (s *survey) refresh(ctx context.Context, addresses []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.seen, func(address string, _ sighting) bool { return !slices.Contains(addresses, address) })
	for _, address := range addresses {
		if s.asking[address] {
			continue
		}
		s.asking[address] = true
		s.pending.Go(func() {
			s.look(ctx, address)
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.asking, address)
		})
	}
}

// lookAt asks the addresses now, and waits for them.
func (s *survey) lookAt(ctx context.Context, addresses ...string) sightings {
	var looking sync.WaitGroup
	results := make([]sighting, len(addresses))
	for i, address := range addresses {
		looking.Go(func() { results[i] = s.look(ctx, address) })
	}
	looking.Wait()
	all := sightings{}
	for i, address := range addresses {
		all[address] = results[i]
	}
	return all
}

func (s *survey) look(ctx context.Context, address string) sighting {
	committed, now := s.committed(), sighting{heard: time.Now()}
	now.report, now.err = s.fetch(ctx, address)
	now.lag = committed - min(committed, now.Stored)
	if ctx.Err() != nil {
		return sighting{err: ctx.Err()}
	}
	s.mu.Lock()
	before := s.seen[address]
	if before.heard.After(now.heard) {
		s.mu.Unlock()
		return before
	}
	if now.err != nil {
		now.report, now.heard, now.lag = before.report, before.heard, committed-min(committed, before.Stored)
	}
	s.seen[address] = now
	s.mu.Unlock()
	if before.ID != "" && (before.err == nil) != (now.err == nil) {
		s.changed(now)
	}
	return now
}

func (s *survey) fetch(ctx context.Context, address string) (r report, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/", nil)
	if err != nil {
		return r, err
	}
	response, err := s.client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		if failure.Timeout() {
			return r, fmt.Errorf("no answer within %s", reportTimeout)
		}
		return r, failure.Err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxReportBytes))
	if err != nil {
		return r, err
	}
	return r, json.Unmarshal(data, &r)
}

func (s *survey) close() {
	s.pending.Wait()
	s.client.CloseIdleConnections()
}
