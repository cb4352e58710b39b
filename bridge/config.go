package bridge

import (
	"cmp"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/subject"
	"github.com/queuegraph/qengine/queue"
)

// maxNameBytes leaves room in a return address for the request's reply subject.
const maxNameBytes = 100

// FromSubjectConfig describes a bridge from a subject into a queue.
type FromSubjectConfig struct {
	// Subject may have wildcards.
	Subject string
	Queue   string
	// Name tells a queue's inbound bridges apart, and is Queue by default. Stats shows the producer "nats.in.NAME".
	Name string
	// QueueGroup shares the subject's messages with the other subscribers in that NATS queue group.
	QueueGroup string
	// Replies answers a request with what is published to its return address, in
	// place of the receipt. The return addresses lie in the mailbox "nats.reply.NAME".
	Replies bool
	// IgnoreReturnAddress drops the header Qengine-Return-Address, for senders who may not choose where bounces and replies go.
	IgnoreReturnAddress bool

	// API is the name under which this engine's NATS API answers on the connection, if it does. The bridge keeps away from those subjects.
	API string
	// KeepTrying starts the bridge although the server denies the subscription, which is then trouble and not an error.
	KeepTrying bool
	// Logger is told of drops and trouble, at a limited rate. Without one the bridge is silent.
	Logger *slog.Logger
}

// Check reports every mistake in c.
func (c *FromSubjectConfig) Check() error {
	var m mistakes
	m.checkNames(c.Queue, c.Name)
	if m.add(subject.CheckPattern(c.Subject)) && c.API != "" {
		m.refuse(subject.Overlap(c.Subject, c.API+".>"), "the subject %q covers the engine's own API, %s.>: start it with another token", c.Subject, c.API)
	}
	m.refuse(c.QueueGroup != "" && subject.CheckLiteral(c.QueueGroup) != nil, "the queue group %.60q is not valid: use a name without spaces or wildcards", c.QueueGroup)
	return errors.Join(m...)
}

// FromStreamConfig describes a bridge from a JetStream stream into a queue.
type FromStreamConfig struct {
	Stream string
	Queue  string
	// Name tells a queue's inbound bridges apart, and is Queue by default. Stats shows the producer "nats.in.NAME".
	Name string
	// Subject keeps only a part of the stream. It may have wildcards.
	Subject string
	// Consumer names the durable pull consumer, "qengine-NAME" by default. If there
	// is none of that name, the bridge creates one that starts at the oldest message.
	Consumer string
	// Domain is the JetStream domain, for a stream beyond a leaf node.
	Domain string
	// Credit is the most messages that are pulled and not yet processed, 1024 by default.
	Credit int
	// IgnoreReturnAddress is as in [FromSubjectConfig].
	IgnoreReturnAddress bool

	// KeepTrying starts the bridge although the stream is missing or denied, which is then trouble and not an error.
	KeepTrying bool
	// Logger is told of refusals and trouble, at a limited rate. Without one the bridge is silent.
	Logger *slog.Logger
}

// Check reports every mistake in c.
func (c *FromStreamConfig) Check() error {
	var m mistakes
	m.checkNames(c.Queue, c.Name)
	m.checkJetStreamName("stream", c.Stream)
	m.checkJetStreamName("consumer", cmp.Or(c.Consumer, "default"))
	m.checkJetStreamName("domain", cmp.Or(c.Domain, "default"))
	if c.Subject != "" {
		m.add(subject.CheckPattern(c.Subject))
	}
	m.add((&edge.ProducerConfig{Credit: c.Credit}).Check())
	return errors.Join(m...)
}

// Confirm says what pays for a message that is sent to a subject.
type Confirm string

// The confirmations.
const (
	ConfirmNone   Confirm = "none"   // the NATS server has it, whether or not anybody listens
	ConfirmReply  Confirm = "reply"  // a responder has answered without an error
	ConfirmStream Confirm = "stream" // a JetStream stream has stored it
)

// ToSubjectConfig describes a bridge from a queue to a subject.
type ToSubjectConfig struct {
	Queue string
	// Subject has no wildcards. A last token "@address" stands for each message's
	// address. "NAME.pub.QUEUE" links to a queue of the engine of that name.
	Subject string
	// Name tells a queue's outbound bridges apart, and is Queue by default. Stats shows the consumer "nats.out.NAME".
	Name string
	// Confirm is ConfirmNone by default, but ConfirmReply for a link to an engine.
	Confirm Confirm
	// Match and Filter are as in a selector.
	Match, Filter string
	// Credit is the most unconfirmed messages. The default is 4096, of which 1024 are requests at a time.
	Credit int
	// Timeout is how long a confirmation may take, by default the queue's AckWait.
	// It counts from the send, or from the answer to the message before if that is later.
	Timeout time.Duration
	// Token names a user of the engine that is linked to.
	Token string

	// API is the name under which this engine's NATS API answers on the connection, if it does. The bridge keeps away from those subjects.
	API string
	// KeepTrying starts the bridge although no stream has the subject, or the server
	// denies the subscription to answers, which is then trouble and not an error.
	// A stream in another account or domain cannot be looked up, so it needs this.
	KeepTrying bool
	// Logger is told of failures and trouble, at a limited rate. Without one the bridge is silent.
	Logger *slog.Logger
}

// Check reports every mistake in c.
func (c *ToSubjectConfig) Check() error {
	var m mistakes
	m.checkNames(c.Queue, c.Name)
	if m.add(subject.CheckTarget(c.Subject)) {
		m.refuse(c.API != "" && strings.HasPrefix(c.Subject, c.API+"."),
			"the subject %q belongs to this very engine, which would feed itself: use a selector, or name the other engine or its server", c.Subject)
	}
	confirm := c.confirm()
	m.refuse(confirm != ConfirmNone && confirm != ConfirmReply && confirm != ConfirmStream, "confirm %.40q is not valid: use none, reply or stream", c.Confirm)
	m.refuse(c.Timeout != 0 && (c.Timeout < time.Millisecond || c.Timeout > queue.MaxDuration), "timeout %s is not valid: use 1ms to 10 years", c.Timeout)
	m.refuse(c.Timeout != 0 && confirm == ConfirmNone, "timeout has no effect without a confirmation: set confirm to reply or stream, or remove it")
	m.refuse(strings.ContainsAny(c.Token, "\r\n\x00"), "the token holds a line break or NUL: give just the token")
	m.add((&edge.ConsumerConfig{Credit: c.Credit, Match: c.Match, Filter: c.Filter}).Check())
	return errors.Join(m...)
}

// toEngine reports whether the subject has the form of an engine's publish subject.
func (c *ToSubjectConfig) toEngine() bool { return subject.PublishQueue(c.Subject) != "" }

func (c *ToSubjectConfig) confirm() Confirm {
	if c.toEngine() {
		return cmp.Or(c.Confirm, ConfirmReply)
	}
	return cmp.Or(c.Confirm, ConfirmNone)
}

type mistakes []error

// add reports whether err is nil.
func (m *mistakes) add(err error) bool {
	*m = append(*m, err)
	return err == nil
}

func (m *mistakes) refuse(wrong bool, format string, args ...any) {
	if wrong {
		m.add(queue.ErrInvalid.Withf(format, args...))
	}
}

func (m *mistakes) checkNames(queueName, name string) {
	m.add(queue.CheckName(queueName))
	if name != "" {
		m.add(queue.CheckName(name))
	}
	m.refuse(len(cmp.Or(name, queueName)) > maxNameBytes, "the bridge's name is too long: give it one of at most %d bytes", maxNameBytes)
}

func (m *mistakes) checkJetStreamName(what, name string) {
	m.refuse(subject.CheckLiteral(name) != nil || strings.ContainsAny(name, `.*>/\`) || len(name) > queue.MaxNameBytes,
		"%.60q cannot name a JetStream %s: use a name without spaces, dots, slashes or wildcards", name, what)
}
