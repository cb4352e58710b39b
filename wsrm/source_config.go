package wsrm

import (
	"cmp"
	"encoding/base64"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/internal/rmsource"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// SourceConfig describes a [Source]. Queue and URL are needed.
type SourceConfig struct {
	// Queue holds the messages to send. Match and Filter narrow them, as in a selector.
	Queue  string
	Match  string
	Filter string
	// Name identifies the source after a restart. Stats show it as the selector
	// "wsrm.NAME". The default is Queue.
	Name string
	// URL is the partner's endpoint. If it or a version changes, what is unpaid goes out on a new sequence.
	URL string
	// Action is the SOAP action of messages that have no [HeaderAction].
	Action string

	// Version of WS-RM: "1.0", or the default "1.1", which "1.2" equals on the wire.
	Version string
	// SOAP is "1.1" or the default "1.2".
	SOAP string
	// Addressing is "2004/08" or the default "2005/08".
	Addressing string

	// Window is the most unpaid messages, which the partner's BufferRemaining
	// can lower: 8 by default, at most 4096.
	Window int
	Retry  Retry
	// Inactivity is the partner's inactivity timeout, 10 min by default. The source keeps alive at half of it.
	Inactivity time.Duration

	// Replies, if set, offers a sequence for replies. Each is published to its
	// request's return address, or else to this queue. A request is paid in the commit that publishes its reply.
	Replies string
	// ReplyTimeout dead-letters an acknowledged request that is still without
	// its reply so long after it was sent. By default it waits for ever.
	ReplyTimeout time.Duration
	// AcksTo is a URL at which the Source itself is served, for a partner that
	// posts its acknowledgements and replies separately. By default they come on the HTTP responses.
	AcksTo string

	// Client carries the requests, with its TLS settings and client
	// certificates. Leave its Timeout at zero. Its redirects are not followed.
	Client *http.Client
	// Username and Password are sent as basic credentials, or else Token as a bearer token.
	Username, Password, Token string
	// Logger gets the source's troubles, at a limited rate. Without one it is silent.
	Logger *slog.Logger

	firstPoll, lastPoll time.Duration // tests shorten these
}

// Retry bounds how long a message waits for its acknowledgement before it is
// sent again. The timeout follows the measured round trip, doubles with each
// resend, and starts only when the HTTP exchange has ended. An exchange that
// stays open counts as lost once nothing has moved for Max, plus a second for each KiB of its body.
type Retry struct {
	// Initial is the first timeout. The default is three times the round trip of CreateSequence.
	Initial time.Duration
	// Min and Max are the least and the greatest, 200 ms and 30 s by default.
	Min, Max time.Duration
}

func (r Retry) withDefaults() Retry {
	r.Max = cmp.Or(r.Max, max(30*time.Second, r.Min, r.Initial))
	r.Min = cmp.Or(r.Min, min(200*time.Millisecond, r.Max, cmp.Or(r.Initial, r.Max)))
	return r
}

// Check reports every mistake in c.
func (c *SourceConfig) Check() error {
	_, triggerErr := selector.NewTrigger(c.Match, c.Filter)
	m := mistakes{triggerErr}
	m.checkEdge(c.Name, c.Queue, c.Window)
	m.add(parseHTTP(c.URL) == nil, "url is not valid: use one such as https://partner.example/service, and give credentials separately")
	m.add(c.AcksTo != "" && parseHTTP(c.AcksTo) == nil, "acks_to is not valid: use the URL at which the partner reaches this source")
	d := c.dialect()
	m.add(d.RM != soap.RM10 && d.RM != soap.RM11, `version %.20q is not valid: use "1.0", "1.1" or "1.2"`, c.Version)
	m.add(d.SOAP != soap.SOAP11 && d.SOAP != soap.SOAP12, `soap %.20q is not valid: use "1.1" or "1.2"`, c.SOAP)
	m.add(d.Addressing != soap.Addressing2004 && d.Addressing != soap.Addressing2005, `addressing %.20q is not valid: use "2004/08" or "2005/08"`, c.Addressing)
	actionErr := soap.CheckAction(c.Action)
	m.add(actionErr != nil, "%v", actionErr)
	if c.Replies != "" {
		m = append(m, queue.CheckName(c.Replies))
	}
	m.add(c.Replies != "" && c.Replies == c.Queue, "replies names the source's own queue, so each reply would be sent as a request: use another")
	m.checkDuration("inactivity", c.Inactivity)
	m.checkDuration("reply_timeout", c.ReplyTimeout)
	m.checkDuration("retry initial", c.Retry.Initial)
	m.checkDuration("retry min", c.Retry.Min)
	m.checkDuration("retry max", c.Retry.Max)
	r := c.Retry.withDefaults()
	m.add(r.Min > r.Max || r.Initial != 0 && (r.Initial < r.Min || r.Initial > r.Max), "retry is not valid: keep min <= initial <= max")
	m.add(c.Token != "" && c.Username+c.Password != "", "there are both a token and a username or password: keep one kind")
	m.add(c.Password != "" && c.Username == "", "there is a password without a username: add one")
	m.add(strings.Contains(c.Username, ":"), "username has a colon, which basic credentials cannot carry")
	m.add(strings.ContainsFunc(c.Token, unicode.IsControl), "token has a control character: check for a stray line break")
	return errors.Join(m...)
}

func (c *SourceConfig) dialect() soap.Dialect {
	d := soap.Dialect{SOAP: soap.Version(c.SOAP), Addressing: soap.Addressing(c.Addressing), RM: soap.RM(c.Version)}
	if d.RM == "1.2" {
		d.RM = soap.RM11
	}
	return d.Or(soap.Newest())
}

func (c *SourceConfig) authorization() string {
	switch {
	case c.Token != "":
		return "Bearer " + c.Token
	case c.Username != "":
		return "Basic " + base64.StdEncoding.EncodeToString([]byte(c.Username+":"+c.Password))
	}
	return ""
}

func (c *SourceConfig) protocol(maxBodyBytes int) rmsource.Config {
	return rmsource.Config{
		Dialect: c.dialect(), URL: c.URL, Action: c.Action, Window: cmp.Or(c.Window, defaultWindow), AcksTo: c.AcksTo,
		Replies: c.Replies, ReplyTimeout: c.ReplyTimeout, MaxBodyBytes: maxBodyBytes,
		Retry: rmsource.Retry(c.Retry.withDefaults()), Inactivity: cmp.Or(c.Inactivity, defaultInactivity),
		FirstPoll: cmp.Or(c.firstPoll, 100*time.Millisecond), LastPoll: cmp.Or(c.lastPoll, 30*time.Second),
		NewID: func() string { return uuid.New().URN() },
	}
}
