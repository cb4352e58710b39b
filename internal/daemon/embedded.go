package daemon

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"golang.org/x/time/rate"

	"github.com/queuegraph/qengine/internal/access"
)

// Bounds on a client of the embedded server.
const (
	natsSignInTimeout    = 10 * time.Second
	natsWriteTimeout     = 10 * time.Second
	natsMaxSubscriptions = 16_384
	natsMinPending       = 64 << 20
	natsStartTimeout     = time.Minute
)

// embeddedNATS is the daemon's own NATS server.
type embeddedNATS struct {
	*accounts
	address string
}

// startEmbedded starts a server that stands alone, unless there are routes.
func startEmbedded(o Options, at address, tlsConfig *tls.Config, maxPayload int, policy *access.Policy, routes *routeEnd) (natsSystem, error) {
	a := newAccounts(o.Name, policy, o.Logger)
	options := &server.Options{
		Port:                       at.Port,
		NoSigs:                     true,
		NoSystemAccount:            true,
		CustomClientAuthentication: a,
		AuthTimeout:                natsSignInTimeout.Seconds(),
		TLSConfig:                  tlsConfig,
		TLSTimeout:                 natsSignInTimeout.Seconds(),
		MaxConn:                    o.MaxConnections,
		MaxSubs:                    natsMaxSubscriptions,
		MaxPayload:                 int32(maxPayload),
		MaxPending:                 max(natsMinPending, 4*int64(maxPayload)),
		WriteDeadline:              natsWriteTimeout,
	}
	if at.IP != nil {
		options.Host = at.IP.String()
	}
	if at.Port == 0 {
		options.Port = server.RANDOM_PORT
	}
	if routes != nil {
		routes.configure(options)
	}
	s, err := server.NewServer(options)
	if err != nil {
		return nil, fmt.Errorf("cannot set up the NATS server: %w", err)
	}
	a.server = s
	log := &natsLog{logger: o.Logger, fatal: make(chan error, 1), limiter: rate.NewLimiter(1, 20)}
	s.SetLogger(log, false, false)
	s.Start()
	if err := awaitListening(s, log.fatal); err != nil {
		s.Shutdown()
		return nil, at.explain(err)
	}
	if routes != nil {
		routes.accounts = a
	}
	scheme := "nats"
	if tlsConfig != nil {
		scheme = "tls"
	}
	return &embeddedNATS{accounts: a, address: at.url(scheme, s.Addr().(*net.TCPAddr).Port)}, nil
}

func awaitListening(s *server.Server, fatal <-chan error) error {
	for deadline := time.Now().Add(natsStartTimeout); time.Now().Before(deadline); {
		select {
		case err := <-fatal:
			return err
		default:
		}
		if s.ReadyForConnections(50 * time.Millisecond) {
			return nil
		}
	}
	return errors.New("the NATS server did not start")
}

func (e *embeddedNATS) url() string { return e.address }

func (e *embeddedNATS) close() {
	e.server.Shutdown()
	e.server.WaitForShutdown()
}

// natsLog passes on the server's warnings, at a limited rate and without what clients sent.
type natsLog struct {
	logger  *slog.Logger
	fatal   chan error
	limiter *rate.Limiter
}

func (*natsLog) Noticef(string, ...any) {}
func (*natsLog) Debugf(string, ...any)  {}
func (*natsLog) Tracef(string, ...any)  {}

func (l *natsLog) Errorf(format string, args ...any) { l.Warnf(format, args...) }

func (l *natsLog) Warnf(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	// Either could quote a token: as a user name, or in a malformed CONNECT.
	if strings.Contains(text, "authentication error") {
		return
	}
	if strings.Contains(text, nowhere) {
		return
	}
	text, _, _ = strings.Cut(text, "proto=")
	if l.limiter.Allow() {
		l.logger.Warn("the NATS server reports trouble", "detail", text)
	}
}

func (l *natsLog) Fatalf(format string, args ...any) {
	err := fmt.Errorf(format, args...)
	for _, arg := range args {
		if cause, ok := arg.(error); ok {
			err = cause
		}
	}
	select {
	case l.fatal <- err:
	default:
		l.logger.Error("the NATS server failed", "error", err)
	}
}
