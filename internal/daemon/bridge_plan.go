package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/bridge"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/subject"
)

// bridgeDialTimeout keeps a server that does not answer from holding up a start or an apply.
const bridgeDialTimeout = 3 * time.Second

// A bridgeKey is a bridge's identity. Under any other change it keeps what it has in the engine.
type bridgeKey struct {
	kind        bridgeKind
	name, queue string
}

type bridgeKind string

const (
	fromSubject bridgeKind = "from the subject"
	fromStream  bridgeKind = "from the stream"
	toSubject   bridgeKind = "to the subject"
)

// A bridgePlan is a bridge as it is declared.
type bridgePlan struct {
	bridgeKey
	peer string
	// settings is all that makes the bridge start again when it changes.
	settings string
	login    config.NATSLogin
	route    natsRoute
	open     func(context.Context, *nats.Conn) (*bridge.Bridge, error)
	// err says why it cannot run.
	err error
}

func (p *bridgePlan) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the bridge %s %s (queue %s): %w", p.kind, p.peer, p.queue, err)
}

// planBridges reads the secrets and certificates of a section. A bridge with an error is returned too.
func planBridges(env edgeEnv, section config.NATS) (plans []*bridgePlan) {
	for _, in := range section.In {
		p := newBridgePlan(in, in.NATSServer)
		if in.Stream != "" {
			p.fromStream(env, in)
		} else {
			p.fromSubject(env, in)
		}
		plans = append(plans, p)
	}
	for _, out := range section.Out {
		p := newBridgePlan(out, out.NATSServer)
		p.toSubject(env, out)
		plans = append(plans, p)
	}
	return plans
}

func newBridgePlan[T config.NATSIn | config.NATSOut](declared T, server config.NATSServer) *bridgePlan {
	login, err := server.Login()
	return &bridgePlan{settings: fmt.Sprintf("%#v%s", declared, login.Fingerprint), login: login, err: err}
}

// api returns the daemon's name if the bridge is on the NATS system where it answers.
func (p *bridgePlan) api(env edgeEnv) string {
	if p.login.URL != "" {
		return ""
	}
	return env.Name
}

func (p *bridgePlan) fromSubject(env edgeEnv, in config.NATSIn) {
	c := in.SubjectConfig()
	c.API, c.KeepTrying, c.Logger = p.api(env), true, env.Logger
	p.bridgeKey, p.peer, p.err = bridgeKey{fromSubject, in.Name, in.Queue}, in.Subject, errors.Join(p.err, c.Check())
	p.route = inboundRoute(in)
	p.open = func(ctx context.Context, nc *nats.Conn) (*bridge.Bridge, error) {
		c.IgnoreReturnAddress = env.Users.Enforced() // a bridge does not know whose rights to check it against
		return bridge.FromSubject(ctx, env.Engine, nc, c)
	}
}

func (p *bridgePlan) fromStream(env edgeEnv, in config.NATSIn) {
	c := in.StreamConfig()
	c.Consumer, c.KeepTrying, c.Logger = cmp.Or(c.Consumer, env.Name+"-"+strings.ReplaceAll(in.Name, ".", "_")), true, env.Logger
	p.bridgeKey, p.peer, p.err = bridgeKey{fromStream, in.Name, in.Queue}, in.Stream, errors.Join(p.err, c.Check(), checkJetStream(env, in.NATSServer))
	p.open = func(ctx context.Context, nc *nats.Conn) (*bridge.Bridge, error) {
		c.IgnoreReturnAddress = env.Users.Enforced()
		return bridge.FromStream(ctx, env.Engine, nc, c)
	}
}

func (p *bridgePlan) toSubject(env edgeEnv, out config.NATSOut) {
	c := out.Config()
	c.Token, c.API, c.KeepTrying, c.Logger = p.login.Token, p.api(env), true, env.Logger
	p.bridgeKey, p.peer, p.err = bridgeKey{toSubject, out.Name, out.Queue}, out.Subject, errors.Join(p.err, c.Check())
	if c.Confirm == bridge.ConfirmStream {
		p.err = errors.Join(p.err, checkJetStream(env, out.NATSServer))
	}
	p.route = outboundRoute(out)
	p.open = func(ctx context.Context, nc *nats.Conn) (*bridge.Bridge, error) {
		return bridge.ToSubject(ctx, env.Engine, nc, c)
	}
}

func inboundRoute(in config.NATSIn) natsRoute {
	return natsRoute{Inbound: true, Queue: in.Queue, Subject: in.Subject}
}

func outboundRoute(out config.NATSOut) natsRoute {
	return natsRoute{Queue: out.Queue, Subject: subject.Covering(out.Subject)}
}

// natsRoutes returns the routes of the bridges that use the embedded server.
func natsRoutes(a config.Annex) (routes []natsRoute) {
	for _, in := range a.NATS.In {
		if in.URL == "" && in.Stream == "" {
			routes = append(routes, inboundRoute(in))
		}
	}
	for _, out := range a.NATS.Out {
		if out.URL == "" {
			routes = append(routes, outboundRoute(out))
		}
	}
	return routes
}

func checkJetStream(env edgeEnv, server config.NATSServer) error {
	if env.Embedded && server.URL == "" {
		return errors.New("the embedded NATS server has no JetStream: give the bridge the url of one that has, or start with --join")
	}
	return nil
}

// connect does not wait for a server that is down.
func (p *bridgePlan) connect(env edgeEnv) (*nats.Conn, error) {
	options := []nats.Option{nats.Name(env.Name + " bridge " + p.name), nats.RetryOnFailedConnect(true)}
	if p.kind == toSubject {
		options = append(options, nats.ReconnectBufSize(-1)) // what is buffered in an outage would overtake what was lost in it
	}
	if p.login.URL == "" {
		return env.ConnectNATS(p.route, options...)
	}
	return nats.Connect(p.login.URL, slices.Concat(connectionDefaults(env.Logger), p.login.Options, options, []nats.Option{nats.Timeout(bridgeDialTimeout)})...)
}
