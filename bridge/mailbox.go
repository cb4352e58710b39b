package bridge

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const (
	// replyTTL is how long a reply waits for the connection. No requester is likely to wait longer.
	replyTTL  = 5 * time.Minute
	secretKey = "secret"
	sealBytes = 9
)

// A mailbox sends what is published to a request's return address to its reply
// subject. The address spells the subject out, so nothing is kept for a request
// and a restart loses none. It is sealed, so that it cannot be made to name another.
type mailbox struct {
	name   string
	secret []byte
	sender *Bridge
}

func openMailbox(ctx context.Context, e *engine.Engine, nc *nats.Conn, config FromSubjectConfig) (*mailbox, error) {
	m := &mailbox{name: replyPrefix + config.Name}
	consumer, err := e.Consume(ctx, m.name, edge.ConsumerConfig{
		Name: m.name, Owner: owner, Hold: true, Credit: outCredit,
		Declare: &queue.Config{Mailbox: true, SelfDestruct: true, Unmatched: queue.Hold, TTL: replyTTL},
	})
	if err != nil {
		return nil, err
	}
	state, err := consumer.State(ctx)
	if m.secret = state[secretKey]; err == nil && m.secret == nil {
		m.secret = []byte(rand.Text())
		_, err = consumer.Settle(ctx, edge.Settlement{State: map[string][]byte{secretKey: m.secret}})
	}
	if err != nil {
		return nil, errors.Join(err, consumer.Close())
	}
	o := newOutlet(e, nc, consumer, newReport(config.Logger, m.name, config.Subject, consumer.SetStatus))
	o.report.details["role"] = "replies"
	o.compose, o.manySubjects = m.compose, true
	m.sender = start(&flusher{outlet: o}, o.report)
	return m, nil
}

func (m *mailbox) err() error {
	if m == nil {
		return nil
	}
	return m.sender.Err()
}

func (m *mailbox) seal(reply []byte) []byte {
	mac := hmac.New(sha256.New, m.secret)
	mac.Write(reply)
	return mac.Sum(nil)[:sealBytes]
}

func (m *mailbox) returnAddress(reply string) (string, error) {
	address := m.name + "." + base64.RawURLEncoding.EncodeToString(append(m.seal([]byte(reply)), reply...))
	if len(address) > queue.MaxNameBytes {
		return "", queue.ErrInvalid.Withf("the reply subject has %d bytes, too many for a return address: use a shorter inbox", len(reply))
	}
	return address, nil
}

func (m *mailbox) compose(d *edge.Delivery, out *nats.Msg) error {
	sealed, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(d.Address, m.name+"."))
	if err != nil || len(sealed) <= sealBytes || !hmac.Equal(sealed[:sealBytes], m.seal(sealed[sealBytes:])) {
		return fmt.Errorf("the address %q is not the return address of a NATS request: publish a reply to the return address as it came", d.Address)
	}
	out.Subject, out.Header = string(sealed[sealBytes:]), nil
	if len(d.Headers) == 0 {
		return nil
	}
	out.Header = wire.NATSHeader(&queue.Message{Headers: d.Headers})
	if x, bounced := deadletter.Of(d.Message); bounced { // the request itself has come back
		out.Header.Set(micro.ErrorHeader, strings.TrimSuffix(fmt.Sprintf("%s in queue %s: %s", x.Reason, x.Queue, x.Detail), ": "))
		out.Header.Set(micro.ErrorCodeHeader, strconv.Itoa(http.StatusBadGateway))
	}
	return nil
}
