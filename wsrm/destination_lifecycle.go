package wsrm

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/rmdest"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

func (d *Destination) create(r *http.Request, request *soap.Envelope) (*soap.Envelope, error) {
	acksTo, err := d.callback(soap.CreateSequenceRefused, "AcksTo", request.Control.AcksTo)
	if err != nil {
		return nil, err
	}
	if _, err := d.callback(soap.CreateSequenceRefused, "ReplyTo", request.ReplyTo); err != nil {
		return nil, err
	}
	terms := rmdest.Terms{
		Dialect: request.Or(soap.Newest()), ID: uuid.New().URN(), Creator: request.Sender, CreateID: request.MessageID, AcksTo: acksTo,
		NoEmptyAcks: request.FromGSOAP && request.RM == soap.RM10,
	}
	if offer := request.Control.Offer; offer != nil && d.config.Replies {
		terms.Offer = offer.ID
	}
	if request.Control.Expires > 0 {
		terms.Expiry = time.Now().Add(request.Control.Expires)
	}
	in, err := d.open(terms)
	if err != nil {
		return nil, err
	}
	answer := &soap.Envelope{
		Dialect: in.Dialect, Kind: soap.CreateResponse, RelatesTo: request.MessageID,
		Control: soap.Control{ID: in.ID, Expires: request.Control.Expires, Incomplete: "NoDiscard"},
	}
	if in.Offer != "" {
		answer.Control.AcksTo = &soap.Endpoint{Address: calledAddress(r, request)}
	}
	return d.route(request, answer), nil
}

// calledAddress is the destination's address as the peer knows it, which a proxy may hide from HTTP.
func calledAddress(r *http.Request, request *soap.Envelope) string {
	switch {
	case !soap.IsAnonymous(request.To.Address):
		return request.To.Address
	case r.TLS != nil:
		return "https://" + r.Host + r.URL.RequestURI()
	}
	return "http://" + r.Host + r.URL.RequestURI()
}

// open returns a new durable sequence, or the one that an earlier copy of the same request made.
func (d *Destination) open(terms rmdest.Terms) (*inbound, error) {
	offer, create := claim{terms.Creator, terms.Offer}, claim{terms.Creator, terms.CreateID}
	candidates := [2]*inbound{d.lookup(d.byOffer, offer), d.lookup(d.byCreate, create)}
	for _, earlier := range candidates {
		if earlier != nil && earlier.repeatedBy(&terms) {
			return earlier, nil
		}
	}
	in := &inbound{Terms: &terms, d: d}
	in.mu.Lock()
	defer in.mu.Unlock()
	d.mu.Lock()
	if candidates != [2]*inbound{d.byOffer[offer], d.byCreate[create]} {
		d.mu.Unlock()
		return d.open(terms) // a copy of the request has come at the same moment
	}
	full := len(d.sequences) >= d.config.MaxSequences
	if !full {
		d.register(in)
	}
	d.mu.Unlock()
	if full {
		return nil, &soap.Fault{Code: soap.Receiver, Subcode: soap.CreateSequenceRefused, Busy: true,
			Reason: "This endpoint has as many open sequences as it may. Terminate one, or try again later."}
	}
	err := in.create()
	if err != nil {
		d.unregister(in)
	}
	if errors.Is(err, queue.ErrNoQueue) || errors.Is(err, queue.ErrLimit) {
		d.log.warn("a sequence was refused", slog.String("error", err.Error()))
		err = &soap.Fault{Code: soap.Receiver, Subcode: soap.CreateSequenceRefused, Reason: "This endpoint cannot open a sequence: " + err.Error() + "."}
	}
	return in, err
}

func (in *inbound) repeatedBy(terms *rmdest.Terms) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	// Once a message has come, the first answer was not lost: only an offer still ties the two together.
	return in.state != nil && !in.state.IsClosed() && in.Dialect == terms.Dialect && in.Offer == terms.Offer &&
		(in.Offer != "" || len(in.state.Received()) == 0)
}

func (in *inbound) create() (err error) {
	ctx, d := context.WithoutCancel(in.d.life), in.d
	config := edge.ProducerConfig{Name: d.producerName(in.token()), Credit: int(d.window.Load()), Owner: owner}
	if in.producer, err = d.engine.Produce(ctx, d.config.Queue, config); err != nil {
		return err
	}
	var h edge.Handover
	state := rmdest.New(&h, in.Terms, time.Now())
	if _, err := in.producer.Commit(ctx, h); err != nil {
		_ = in.producer.Delete(ctx) // otherwise it goes at the next start
		return err
	}
	in.state = state
	in.tend()
	return nil
}

// farewell answers Close and Terminate.
func (d *Destination) farewell(request *soap.Envelope) (*soap.Envelope, error) {
	id := claim{request.Sender, request.Control.ID}
	var last *soap.Envelope
	answer, err := d.withSequence(id, func(in *inbound) (*soap.Envelope, error) {
		return in.locked(func() (*soap.Envelope, error) {
			if request.Kind == soap.Close {
				err := in.change(func(s *rmdest.Sequence, h *edge.Handover) { s.Close(h) })
				return in.state.Farewell(in.conditions(), request), err
			}
			if err := in.end(); err != nil {
				return nil, err
			}
			answer := in.state.Farewell(in.conditions(), request)
			d.keepFarewell(id, answer)
			last = in.state.PostedLast(in.conditions())
			return answer, nil
		})
	})
	if request.Kind == soap.Terminate {
		d.mu.RLock()
		kept, ok := d.farewells[id]
		d.mu.RUnlock()
		if ok {
			answer, err = kept, nil
		}
	}
	if answer == nil || err != nil {
		return nil, err
	}
	if last != nil {
		d.call(request.Sender, last)
	}
	if answer.To.Address != "" {
		d.call(request.Sender, answer)
		return nil, nil
	}
	own := *answer
	if own.Kind != soap.Terminate {
		own.RelatesTo = request.MessageID
	}
	return d.route(request, &own), nil
}

func (d *Destination) keepFarewell(id claim, answer *soap.Envelope) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.departed) == maxFarewells {
		delete(d.farewells, d.departed[0])
		d.departed = d.departed[1:]
	}
	d.farewells[id], d.departed = answer, append(d.departed, id)
}
