// Package cluster replicates an engine's store over several nodes with
// hashicorp/raft. The leader alone runs an engine, whose every commit is one
// entry of the log. The others apply those entries to a replica of its store.
//
// A node's data folder holds:
//
//	cluster.json     who the node is, and of which cluster
//	raft-log/        raft's log and votes: the only thing synced for a commit
//	raft-snapshots/  a checkpoint of the store, up to which the log may be dropped
//	raft-state/      the store, built again from those two at every start
//
// A node has a random id that lasts as long as its folder, and votes under
// that. An empty replacement is therefore a new member, and never one that has
// forgotten what it promised.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/queuegraph/qengine/internal/store"
)

const (
	// MaxMembers bounds a cluster.
	MaxMembers = 7
	// foundingMembers is the fewest that survive the loss of one.
	foundingMembers = 3
	// DefaultLogBytes is the default of Options.LogBytes.
	DefaultLogBytes = 64 << 20
)

// Options says how a node runs. Its errors name the flags of qengine serve.
type Options struct {
	Dir string
	// Node is the node's name, for people.
	Node string
	// Listen is where the node listens, and Peers is where all nodes are reached, this one among them.
	Listen string
	Peers  []string
	// Cert, Key and CA are PEM files for mutual TLS, which only Insecure or loopback can do without.
	Cert, Key, CA string
	Insecure      bool
	// LogBytes is how much log is written between snapshots, and how much is kept behind one.
	LogBytes int64
	// Settings is text that a new node must have in common with the others.
	Settings string
	Logger   *slog.Logger
}

// A Host is what a node runs for. Its methods are called from any goroutine.
type Host interface {
	// Lead runs an engine on s until ctx ends or s fails, and closes s. first
	// is true for a cluster's first engine. An error ends the node, unless it was deposed.
	Lead(ctx context.Context, s *store.Store, first bool) error
	// Describe says what the other nodes should know of the host.
	Describe() HostReport
	// Answer serves what another node has sent with AskLeader or TellOthers.
	Answer(ctx context.Context, request []byte) ([]byte, error)
}

var nodeName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// CheckName reports why name cannot name a node.
func CheckName(name string) error {
	if !nodeName.MatchString(name) {
		return fmt.Errorf("%.80q cannot name a node: use up to 64 letters, digits, _ and -", name)
	}
	return nil
}

// checked returns the options with their defaults and the peers in order, or all that is wrong with them.
func (o Options) checked() (Options, error) {
	o.LogBytes = cmp.Or(o.LogBytes, DefaultLogBytes)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	var errs []error
	if err := CheckName(o.Node); err != nil {
		errs = append(errs, fmt.Errorf("--node: %w", err))
	}
	if _, port, _ := net.SplitHostPort(o.Listen); !isPort(port) {
		errs = append(errs, fmt.Errorf("--cluster %.100q is not an address: write HOST:PORT with a fixed port, as in 10.0.0.1:4290", o.Listen))
	}
	o.Peers = slices.Clone(o.Peers)
	for i, peer := range o.Peers {
		var err error
		if o.Peers[i], err = parseAddress(peer); err != nil {
			errs = append(errs, fmt.Errorf("--peers: %w", err))
		} else if slices.Contains(o.Peers[:i], o.Peers[i]) {
			errs = append(errs, fmt.Errorf("--peers names %s twice: give each node's address once", peer))
		}
	}
	slices.Sort(o.Peers)
	if len(o.Peers) == 0 || len(o.Peers) > MaxMembers {
		errs = append(errs, fmt.Errorf("--peers has %d addresses: give those of all nodes, this one among them, and at most %d", len(o.Peers), MaxMembers))
	}
	if (o.Cert == "") != (o.Key == "") || (o.Cert == "") != (o.CA == "") {
		errs = append(errs, errors.New("--cluster-cert, --cluster-key and --cluster-ca go together: give all three"))
	}
	if len(errs) > 0 {
		return o, errors.Join(errs...)
	}
	return o, o.checkExposure(append([]string{o.Listen}, o.Peers...)...)
}

// checkExposure refuses to carry the store between machines in the clear by accident.
func (o Options) checkExposure(addresses ...string) error {
	for _, address := range addresses {
		if o.Cert == "" && !o.Insecure && !isLoopback(address) {
			return fmt.Errorf("%s is beyond loopback, where without mutual TLS anyone could read and rewrite every message: "+
				"give --cluster-cert, --cluster-key and --cluster-ca, or start with --insecure", address)
		}
	}
	return nil
}

var hostName = regexp.MustCompile(`^[a-z0-9_.-]{1,253}$`)

// parseAddress returns a peer's address in the one spelling under which addresses are compared.
func parseAddress(text string) (string, error) {
	host, port, _ := net.SplitHostPort(strings.ToLower(strings.TrimSpace(text)))
	ip, notIP := netip.ParseAddr(host)
	if !isPort(port) || ip.IsUnspecified() || notIP != nil && !hostName.MatchString(host) {
		return "", fmt.Errorf("%.100q is not an address at which other nodes can reach one: write HOST:PORT, as in 10.0.0.1:4290", text)
	}
	return net.JoinHostPort(host, port), nil
}

func isPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return err == nil && port > 0
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, _ := netip.ParseAddr(host)
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}
