package client

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/wire"
)

// Connect connects to the NATS server at url, DefaultURL if empty, and to the
// engine there. Several URLs may be joined by commas. It fails at once if
// either is missing, except that it gives a cluster 5 s to elect a leader.
func Connect(ctx context.Context, url string, options Options) (*Client, error) {
	url = cmp.Or(url, DefaultURL)
	settings := append([]nats.Option{
		nats.Name("qengine client"), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(100 * time.Millisecond), nats.ReconnectJitter(100*time.Millisecond, time.Second),
		nats.PingInterval(5 * time.Second), nats.MaxPingsOutstanding(3),
		nats.FlusherTimeout(writeTimeout), nats.ReconnectOnFlusherError(),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}), // the default prints
	}, options.NATS...)
	settings = append(settings, func(o *nats.Options) error {
		if o.Token == "" && o.TokenHandler == nil && o.User == "" && o.UserInfo == nil && o.UserJWT == nil && o.Nkey == "" {
			o.Token = options.Token
		}
		return nil
	})
	nc, err := dial(ctx, url, settings)
	if err != nil {
		return nil, err
	}
	c, err := start(ctx, nc, options, true)
	if err != nil {
		nc.Close()
	}
	return c, err
}

func dial(ctx context.Context, url string, settings []nats.Option) (*nats.Conn, error) {
	var nc *nats.Conn
	dialed := make(chan error)
	go func() {
		var err error
		nc, err = nats.Connect(url, settings...)
		select {
		case dialed <- err:
		case <-ctx.Done():
			if err == nil {
				nc.Close()
			}
		}
	}()
	var err error
	select {
	case err = <-dialed:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	where := withoutSecrets(url)
	switch {
	case err == nil:
		return nc, nil
	case isMalformedURL(err): // its text would repeat the URL's secrets
		return nil, ErrInvalid.Withf("%q is not a NATS URL: write it like %s", where, DefaultURL)
	case isDeniedLogin(err):
		return nil, ErrUnauthorized.Withf("the NATS server at %s refused the credentials: give a valid token, or the credentials that the server asks for", where)
	}
	return nil, ErrUnavailable.Withf("cannot connect to NATS at %s (%v): start an engine with qengine serve, or check the URL", where, err)
}

func isMalformedURL(err error) bool { return errors.As(err, new(*url.Error)) }

func isDeniedLogin(err error) bool {
	return errors.Is(err, nats.ErrAuthorization) || errors.Is(err, nats.ErrAuthExpired) || errors.Is(err, nats.ErrAuthRevoked)
}

// withoutSecrets removes the user, password or token from each URL.
func withoutSecrets(urls string) string {
	parts := strings.Split(urls, ",")
	for i, part := range parts {
		if at := strings.LastIndexByte(part, '@'); at >= 0 {
			scheme, _, found := strings.Cut(part[:at], "://")
			if parts[i] = part[at+1:]; found {
				parts[i] = scheme + "://" + parts[i]
			}
		}
	}
	return strings.Join(parts, ",")
}

// New is Connect on the caller's connection, which it neither changes nor
// closes. The client outlasts a restart only if the connection reconnects.
func New(ctx context.Context, nc *nats.Conn, options Options) (*Client, error) {
	if nc == nil {
		return nil, ErrInvalid.Withf("the NATS connection is nil: pass one, or use Connect")
	}
	return start(ctx, nc, options, false)
}

func start(ctx context.Context, nc *nats.Conn, options Options, ownsConn bool) (*Client, error) {
	options.Name = cmp.Or(options.Name, wire.DefaultName)
	options.RetryTimeout = cmp.Or(options.RetryTimeout, defaultRetryTimeout)
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	if err := wire.CheckEngineName(options.Name); err != nil {
		return nil, err
	}
	c := &Client{
		options: options, nc: nc, ownsConn: ownsConn, inbox: nc.NewInbox(), repeatWindow: max(options.RetryTimeout, time.Minute),
		greetings: make(chan *nats.Msg, 8), suspect: make(chan struct{}, 1),
		calls: map[uint64]*call{}, consumers: map[uint64]*consumer{}, producers: map[uint64]*producer{}, lanes: map[string]*lane{},
	}
	var err error
	if c.replies, err = nc.Subscribe(c.inbox+".*", c.receive); err != nil {
		return nil, ErrUnavailable.Withf("cannot subscribe on the NATS connection: %v", err)
	}
	c.life, c.endLife = context.WithCancel(context.Background())
	if err := c.meet(ctx); err != nil {
		c.end(err)
		return nil, cmp.Or(ctx.Err(), err)
	}
	c.watching.Go(c.supervise)
	return c, nil
}
