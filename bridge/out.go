package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/subject"
)

const (
	// outCredit is the default. It is more than is sent at a time, so that sending goes on while payments are synced.
	outCredit = 4096
	// usualFlight is how many requests are unanswered at most, unless the credit is given.
	usualFlight = 1024
)

// ToSubject starts a bridge from a queue to a subject. ctx bounds only this call.
//
// Each message is sent at least once, with a Nats-Msg-Id that names this engine,
// the queue and its position there, and is paid for when config.Confirm is met.
// While the connection is down or nobody responds, messages wait and use up no attempts.
// Give nc nats.ReconnectBufSize(-1), or a message that is sent just as the connection
// breaks can overtake those that were lost with it.
func ToSubject(ctx context.Context, e *engine.Engine, nc *nats.Conn, config ToSubjectConfig) (*Bridge, error) {
	if err := cmp.Or(config.Check(), checkConn(nc)); err != nil {
		return nil, err
	}
	config.Confirm = config.confirm()
	var requests *requester
	var outage, holdUp error
	if config.Confirm != ConfirmNone {
		requests = newRequester(nc, config)
		if outage = requests.listener.tend(ctx); outage == nil && config.Confirm == ConfirmStream {
			holdUp = findStream(ctx, nc, config.Subject)
		}
	} else {
		outage = newWatch(nc).down()
	}
	if err := cmp.Or(outage, holdUp); refusesStart(err, config.KeepTrying) {
		requests.stopListening()
		return nil, err
	}
	// Hold, because the bridge has a time-out of its own, and neither an outage nor a crash is a message's fault.
	consumer, err := e.Consume(ctx, config.Queue, edge.ConsumerConfig{
		Name: outPrefix + cmp.Or(config.Name, config.Queue), Owner: owner, Hold: true,
		Credit: cmp.Or(config.Credit, outCredit), Match: config.Match, Filter: config.Filter,
	})
	if err != nil {
		requests.stopListening()
		return nil, err
	}
	o := newOutlet(e, nc, consumer, newReport(config.Logger, consumer.Name(), config.Subject, consumer.SetStatus))
	o.report.details["confirm"] = string(config.Confirm)
	o.report.setOutage(outage)
	if holdUp != nil {
		o.note(holdUp)
	}
	o.aim(config)
	if requests == nil {
		return start(&flusher{outlet: o}, o.report), nil
	}
	requests.outlet = o
	return start(requests, o.report), nil
}

// aim sets how the outlet makes a NATS message of a delivery.
func (o *outlet) aim(config ToSubjectConfig) {
	prefix, byAddress := subject.CutAddress(config.Subject)
	s := &stamper{
		origin: originOf(o.engine.ID(), config.Queue), token: config.Token,
		toStream: config.Confirm == ConfirmStream, toEngine: config.Confirm == ConfirmReply && config.toEngine(),
	}
	o.manySubjects = byAddress
	o.compose = func(d *edge.Delivery, out *nats.Msg) (err error) {
		if out.Subject = prefix; byAddress {
			out.Subject += d.Address
		}
		if prefix == "" && subject.Reserved(out.Subject, config.API) {
			return fmt.Errorf("the address %q is a subject of the NATS system or of this engine, which a bridge does not call: use another address", d.Address)
		}
		// Half, so that a full queue's answer comes before the time-out.
		out.Header, err = s.stamp(d, max(o.timeout/2, time.Millisecond))
		return err
	}
}

// findStream fails only if JetStream says that no stream has the subject. The bridge's user need not be allowed to ask.
func findStream(ctx context.Context, nc *nats.Conn, target string) error {
	js, err := jetstream.New(nc)
	if err != nil {
		return err
	}
	err = askJetStream(ctx, nc, func(ctx context.Context) error {
		_, err := js.StreamNameBySubject(ctx, subject.Covering(target))
		return err
	})
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return errNoStreamFor(target)
	}
	return nil
}

func errNoStreamFor(target string) error {
	return fmt.Errorf("%w: none has the subject %q: create one, or add the subject to one", jetstream.ErrStreamNotFound, target)
}
