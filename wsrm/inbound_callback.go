package wsrm

import (
	"context"
	"log/slog"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

const callbackTimeout = 30 * time.Second

// callBack starts the callbacks that are due, one round at a time so that
// acknowledgements arrive in order. It returns when the next is due, or the zero time.
func (in *inbound) callBack() time.Time {
	if in.calling || in.AcksTo == nil && in.Offer == "" || in.state.IsEnded() {
		return time.Time{}
	}
	_, paid := in.producer.Account()
	if due := in.state.Callbacks(in.conditions()); len(due) > 0 {
		in.calling = true
		in.d.spawn(func() {
			ok := true
			for _, env := range due {
				ok = ok && in.d.call(in.Creator, env)
			}
			in.tendAfter(func() {
				in.calling = false
				in.state.CalledBack(time.Now(), ok)
			})
		})
		return time.Time{}
	}
	if in.state.WaitsAtZero() && !in.watching && in.producer.Err() == nil {
		in.watching = true
		in.d.spawn(func() {
			select {
			case <-paid:
				in.tendAfter(func() { in.watching = false })
			case <-in.d.life.Done():
			}
		})
	}
	return in.state.NextCallback()
}

// call posts an envelope to a peer's own address, and reports whether it was taken.
func (d *Destination) call(peer string, env *soap.Envelope) bool {
	// The operator may have withdrawn the permission since the sequence was made.
	if !d.mayDial(env.To.Address) {
		d.log.warn("a peer's address is no longer under callbacks", slog.String("address", display(env.To.Address)))
		return false
	}
	ctx, cancel := context.WithTimeout(d.life, callbackTimeout)
	defer cancel()
	result := d.poster.post(ctx, env, func() {})
	err := result.Err
	if result.Envelope != nil {
		result.Envelope.Sender = peer
		if _, err = d.ackReplies(result.Envelope); result.Envelope.Fault != nil {
			err = result.Envelope.Fault
		}
	}
	if err != nil && d.life.Err() == nil {
		d.log.warn("a callback failed", slog.String("address", display(env.To.Address)), slog.String("error", err.Error()))
	}
	return err == nil
}
