package bridge

import (
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/edge"
)

// startHalting starts a bridge from "q" that halts before it first sends each of the bodies, until the test lets it go on.
func (w *world) startHalting(confirm Confirm, bodies ...string) (halted <-chan func()) {
	consumer, err := w.e.Consume(w.t.Context(), "q", edge.ConsumerConfig{Name: outPrefix + "q", Owner: owner, Hold: true, Credit: outCredit})
	ok(w.t, err)
	config := ToSubjectConfig{Queue: "q", Subject: "out.a", Confirm: confirm}
	o := newOutlet(w.e, w.nc, consumer, newReport(nil, consumer.Name(), config.Subject, consumer.SetStatus))
	o.aim(config)
	halts, compose := make(chan func(), len(bodies)), o.compose
	o.compose = func(d *edge.Delivery, out *nats.Msg) error {
		if len(bodies) > 0 && string(d.Body) == bodies[0] {
			bodies = bodies[1:]
			goOn := make(chan struct{})
			halts <- func() { close(goOn) }
			select {
			case <-goOn:
			case <-w.t.Context().Done():
			}
		}
		return compose(d, out)
	}
	var r role = &flusher{outlet: o}
	if confirm != ConfirmNone {
		requests := newRequester(w.nc, config)
		ok(w.t, requests.listener.tend(w.t.Context()))
		requests.outlet, r = o, requests
	}
	w.keep(start(r, o.report), nil)
	return halts
}

func TestTheRestOfABurstDoesNotOvertakeWhatItsConnectionLost(t *testing.T) {
	t.Parallel()
	for name, backAtOnce := range map[string]bool{"the connection is down": false, "the connection is new": true} {
		t.Run(name, func(t *testing.T) {
			eachConfirm(t, func(t *testing.T, confirm Confirm, farEnd func(*world) *ear) {
				w := newJetStreamWorld(t, queues{"q": {MaxAttempts: 1}})
				redial := make(chan struct{})
				allowRedial := sync.OnceFunc(func() { close(redial) })
				defer allowRedial()
				whenAllowed := nats.CustomReconnectDelay(func(int) time.Duration { <-redial; return 0 })
				proxy, heard := w.viaProxy(whenAllowed), farEnd(w)
				w.publish("q", numbers(1, 10)...)
				halted := w.startHalting(confirm, "3", "4")
				nextHalt := func() (goOn func()) {
					eventually(t, "the bridge halts", func() bool { return len(halted) > 0 })
					return <-halted
				}

				goOn := nextHalt()
				heard.await(2)
				proxy.Up.Shut.Store(true)
				goOn()
				goOn = nextHalt()
				eventually(t, "the third is lost", func() bool { return proxy.Up.Lost.Load() > 0 })
				proxy.Cut()
				eventually(t, "the connection is down", w.nc.IsReconnecting)
				if backAtOnce {
					allowRedial()
					eventually(t, "the connection is back", w.nc.IsConnected)
				}
				if goOn(); !backAtOnce {
					w.untilWhy("q", "the connection to NATS is down")
					allowRedial()
				}

				w.untilHolds("q", 0)
				eventually(t, "all are heard", func() bool { return len(heard.distinct()) == 10 })
				equal(t, heard.distinct(), numbers(1, 10))
				w.noAttemptsUsed("q")
			})
		})
	}
}
