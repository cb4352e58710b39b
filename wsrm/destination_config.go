package wsrm

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"
)

// DestinationConfig describes a [Destination]. Only Queue is needed.
type DestinationConfig struct {
	// Queue receives the messages.
	Queue string
	// Name tells this destination's sequences from those of others, in stats and
	// after a restart. The default is Queue. One destination at a time may use a name.
	Name string
	// Window is how many messages of a sequence may be accepted and unpaid: 8 by default, at most 4096.
	Window int
	// NoFlowControl leaves BufferRemaining out of acknowledgements. The window still holds.
	NoFlowControl bool
	// Ordered makes each sequence a group, so that its messages are also
	// processed one after another. They enter the queue in order either way.
	Ordered bool

	// Replies accepts the offer of a sequence for replies. Each request then has a
	// return address, and what is published there is its reply. An empty
	// message without an action says that there is none.
	Replies bool
	// ReplyWait is how long an HTTP request is held for its reply, 2 s by
	// default. After that it gets a 202, and the partner asks again.
	ReplyWait time.Duration

	// Callbacks lists the URL prefixes that a partner may name as its AcksTo or
	// ReplyTo. Nothing else is ever dialled.
	Callbacks []string
	// Client makes the callbacks. Its redirects are not followed.
	Client *http.Client

	// Identify names the sender of a request, such as by its client certificate. A
	// sequence is then unknown to all but the sender that created it. It is called
	// concurrently, and the name is stored and shown in stats.
	Identify func(*http.Request) string

	// MaxSequences is how many sequences may be open, 1024 by default. Past it, new ones are refused.
	MaxSequences int
	// Inactivity ends a sequence whose partner is silent for so long, 10 min by default.
	Inactivity time.Duration
	// Understood lists header blocks, as "{namespace}name", that the application
	// handles. They may be marked mustUnderstand.
	Understood []string
	// Logger gets lost sequences and failures, at a limited rate. Without one it is silent.
	Logger *slog.Logger
}

// Check reports every mistake in c.
func (c *DestinationConfig) Check() error {
	var m mistakes
	m.checkEdge(c.Name, c.Queue, c.Window)
	m.checkDuration("reply_wait", c.ReplyWait)
	m.checkDuration("inactivity", c.Inactivity)
	m.add(c.MaxSequences < 0, "max_sequences %d is not valid: use 1 or more", c.MaxSequences)
	for i, prefix := range c.Callbacks {
		m.add(parseHTTP(prefix) == nil, "callback %d is not valid: use a URL without credentials, such as http://partner.example:8080/acks", i+1)
	}
	for _, name := range c.Understood {
		namespace, local, _ := strings.Cut(name, "}")
		m.add(!strings.HasPrefix(namespace, "{") || local == "", "understood header %.80q is not valid: write it as {namespace}name", name)
	}
	return errors.Join(m...)
}

func (c DestinationConfig) withDefaults() DestinationConfig {
	c.Name = cmp.Or(c.Name, c.Queue)
	c.Window = cmp.Or(c.Window, defaultWindow)
	c.ReplyWait = cmp.Or(c.ReplyWait, 2*time.Second)
	c.MaxSequences = cmp.Or(c.MaxSequences, 1024)
	c.Inactivity = cmp.Or(c.Inactivity, defaultInactivity)
	return c
}
