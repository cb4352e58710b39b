package wsrm

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"slices"

	"github.com/queuegraph/qengine/internal/soap"
)

// ServeHTTP answers one SOAP request.
func (d *Destination) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	d.intake.serve(w, r, func(request *soap.Envelope) { d.respond(w, r, request) })
}

func (d *Destination) respond(w http.ResponseWriter, r *http.Request, request *soap.Envelope) {
	if d.config.Identify != nil {
		request.Sender = d.config.Identify(r)
	}
	if !d.begin() {
		unavailable(w)
		return
	}
	answer, err := d.answer(r, request)
	d.work.Done()
	var fault *soap.Fault
	switch {
	case errors.As(err, &fault):
		var acks []soap.Ack
		if answer != nil {
			acks = answer.Acks
		}
		answer = faultAnswer(request, fault)
		answer.Acks = acks
	case err != nil:
		d.log.warn("a request was turned away", slog.String("error", err.Error()))
		unavailable(w)
		return
	case answer != nil:
		answer.Dialect = request.Or(answer.Dialect).Or(soap.Newest())
	}
	soap.Respond(w, answer)
}

func unknownSequence(id string) *soap.Fault {
	return soap.Senderf(soap.UnknownSequence, "The sequence %s is not known here. It has ended or never existed; create a new one.", soap.Clip(id, 200)).About(id)
}

// answer returns the HTTP response, where nil is a 202. An error that is a *soap.Fault is the peer's to read.
func (d *Destination) answer(r *http.Request, request *soap.Envelope) (*soap.Envelope, error) {
	if request.Kind == soap.Application && request.Sequence != nil {
		return d.withSequence(claim{request.Sender, request.Sequence.ID}, func(in *inbound) (*soap.Envelope, error) { return in.receive(r.Context(), request) })
	}
	ends := request.Kind == soap.Close || request.Kind == soap.Terminate
	if ends && d.sequenceOf(claim{request.Sender, request.Control.ID}) == nil {
		return d.farewell(request)
	}
	offered, err := d.ackReplies(request)
	switch {
	case err != nil:
		return nil, err
	case request.Kind == soap.Create:
		return d.create(r, request)
	case ends:
		return d.farewell(request)
	case len(request.AckRequested) > 0 && len(request.Body) == 0:
		return d.poll(request)
	case request.Fault != nil:
		d.log.warn("a peer sent a fault", slog.String("fault", request.Fault.Error()))
		return nil, nil //nolint:nilerr // a fault is never answered with a fault
	case len(request.Body) == 0 && len(request.Acks) > 0 && !offered:
		return nil, unknownSequence(request.Acks[0].ID)
	case len(request.Body) == 0 && (offered || request.Action == soap.RM10.Action("LastMessage")):
		return nil, nil
	}
	return nil, soap.Senderf(soap.WSRMRequired, "This endpoint needs WS-ReliableMessaging. Create a sequence with CreateSequence, and send the message in it.")
}

func (d *Destination) withSequence(c claim, f func(*inbound) (*soap.Envelope, error)) (*soap.Envelope, error) {
	in := d.sequenceOf(c)
	if in == nil {
		return nil, unknownSequence(c.id)
	}
	return f(in)
}

// ackReplies takes the acknowledgements in an envelope that is not a numbered message.
func (d *Destination) ackReplies(env *soap.Envelope) (offered bool, err error) {
	for i := range env.Acks {
		ack := &env.Acks[i]
		if in := d.lookup(d.byOffer, claim{env.Sender, ack.ID}); in != nil {
			offered = true
			_, ackErr := in.locked(func() (*soap.Envelope, error) { return nil, in.ackReplies(ack) })
			err = cmp.Or(err, ackErr)
		}
	}
	return offered, err
}

func (d *Destination) poll(request *soap.Envelope) (answer *soap.Envelope, err error) {
	for _, id := range slices.Compact(slices.Sorted(slices.Values(request.AckRequested))) {
		one, err := d.withSequence(claim{request.Sender, id}, func(in *inbound) (*soap.Envelope, error) {
			return in.locked(func() (*soap.Envelope, error) { return in.state.Answer(in.conditions(), request), nil })
		})
		switch {
		case err != nil:
			return nil, err
		case answer == nil:
			answer = one
		case one != nil:
			answer.Acks = append(answer.Acks, one.Acks...)
		}
	}
	return answer, nil
}

// callback returns nil for the back channel, and a fault for an address that must not be dialled.
func (d *Destination) callback(subcode, name string, e *soap.Endpoint) (*soap.Endpoint, error) {
	if e.Anonymous() {
		return nil, nil
	}
	if !d.mayDial(e.Address) {
		return nil, soap.Senderf(subcode, "%s is %s, which this endpoint may not call. Use the anonymous address, or have its operator list that one under callbacks.",
			name, soap.Clip(e.Address, 200))
	}
	return e, nil
}

func (d *Destination) mayDial(address string) bool {
	return !soap.IsAnonymous(address) && !soap.IsNone(address) &&
		slices.ContainsFunc(d.config.Callbacks, func(prefix string) bool { return isUnder(address, prefix) })
}

// route sends the answer to a protocol message to its ReplyTo, and returns what is left for the HTTP response.
func (d *Destination) route(request, answer *soap.Envelope) *soap.Envelope {
	if answer == nil || request.ReplyTo == nil {
		return answer
	}
	if !request.ReplyTo.Anonymous() && !d.mayDial(request.ReplyTo.Address) {
		return answer
	}
	if answer.To = *request.ReplyTo; request.ReplyTo.Anonymous() {
		return answer
	}
	answer.Dialect = request.Or(answer.Dialect)
	d.call(request.Sender, answer) // a peer that does not get it asks again
	return nil
}
