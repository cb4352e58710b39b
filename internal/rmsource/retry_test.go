package rmsource

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

// resendGaps loses a message again and again, and returns the waits between its sends.
func resendGaps(r *rig, count int) string {
	var gaps []time.Duration
	last := r.await("1:a")
	for r.lose(last); len(gaps) < count; {
		r.wait(r.next.Sub(r.now))
		for len(r.sent) > 0 {
			s := r.sent[0]
			if r.sent = r.sent[1:]; s.Envelope.Sequence != nil {
				gaps, last = append(gaps, s.at.Sub(last.at)), s
			}
			r.lose(s)
		}
	}
	return fmt.Sprint(gaps)
}

func TestTheTimeoutStartsFromTheHandshakeAndBacksOff(t *testing.T) {
	for _, c := range []struct {
		handshake time.Duration
		retry     Retry
		want      string
	}{
		{time.Second, Retry{Min: time.Millisecond, Max: 30 * time.Second}, "[3s 6s 12s 24s 30s]"},
		{time.Millisecond, Retry{Min: time.Second, Max: 5 * time.Second}, "[1s 2s 4s 5s 5s]"},
		{time.Second, Retry{Initial: 20 * time.Second, Min: time.Second, Max: time.Minute}, "[20s 40s 1m0s 1m0s 1m0s]"},
	} {
		r := newRig(t, func(config *Config) { config.Retry = c.retry })
		r.publish("a")
		create := r.await("Create")
		r.wait(c.handshake)
		r.acceptWith(create, soap.Control{})
		if got := resendGaps(r, 5); got != c.want {
			t.Errorf("%+v: resent after %s", c, got)
		}
	}
}

func TestTheTimeoutAdapts(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a")
	r.accept()
	r.answer(r.await("1:a"), r.ack(8, 1))
	run := func(roundTrip time.Duration) time.Duration {
		for range 60 {
			r.sent = nil
			r.publish("a")
			s := r.sent[0]
			r.wait(roundTrip)
			r.answer(s, &soap.Envelope{Acks: []soap.Ack{{ID: r.ID, Ranges: soap.UpTo(r.highest), Buffer: 8}}})
		}
		return r.Status().Timeout
	}
	if slow := run(2 * time.Second); slow < 2*time.Second || slow > 2100*time.Millisecond {
		t.Errorf("round trips of 2 s gave a timeout of %v", slow)
	}
	if fast := run(time.Millisecond); fast != r.Retry.Min {
		t.Errorf("round trips of 1 ms gave a timeout of %v", fast)
	}
}

func TestAMessageOnAThinLinkIsSentOnce(t *testing.T) {
	for _, c := range []struct {
		seconds int
		visible bool // whether the transport shows its progress
	}{{20, false}, {600, true}} {
		r := newRig(t, nil)
		r.publish("a")
		r.accept()
		message := r.await("1:a")
		for range c.seconds {
			if r.wait(time.Second); c.visible {
				r.Progress(message.Exchange, r.now)
			}
			for len(r.sent) > 0 {
				r.answer(r.expect("poll")[0], r.ack(8))
			}
		}
		r.answer(message, r.ack(8, 1))
		r.expectPaid("a")
	}
}

func TestASilentExchangeIsRepeatedAndStillHeard(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Retry.Max = time.Second })
	r.publish("a")
	r.accept()
	first := r.await("1:a")
	r.wait(1100 * time.Millisecond)
	r.lose(r.expect("poll 1:a")[1])
	r.answer(first, r.ack(8, 1))
	r.expectPaid("a")
}

func TestAResendEqualsTheFirstSendEvenAfterARestart(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Window = 1 })
	r.publish("a")
	r.accept()
	first := r.await("1:a").Envelope.Bytes()
	r.restart()
	if again := r.await("1:a").Envelope.Bytes(); !bytes.Equal(again, first) {
		t.Errorf("first\n%s\nthen\n%s", first, again)
	}
}

func TestALostSequenceIsFollowedByAnother(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a", "b", "c")
	r.accept()
	r.answer(r.await("1:a"), r.ack(8, 1))
	r.answer(r.expect("2:b 3:c")[0], &soap.Envelope{Fault: soap.Senderf(soap.UnknownSequence, "gone")})
	r.accept()
	r.answer(r.await("1:b"), r.ack(8, 1))
	r.answer(r.await("2:c"), r.ack(8, 1, 2))
	if r.expectPaid("a b c"); r.Counts.PossibleDuplicates != 2 {
		t.Errorf("%d possible duplicates, want 2", r.Counts.PossibleDuplicates)
	}
}

func TestAChangeOfPeerStartsANewSequence(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a")
	r.accept()
	r.await("1:a")
	r.URL = "http://other/"
	r.restart()
	r.accept()
	if to := r.await("1:a").Envelope.To.Address; to != r.URL {
		t.Errorf("sent to %s", to)
	}
}

func TestMovesOnBeforeExpires(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a")
	r.acceptWith(r.await("Create"), soap.Control{Expires: 4 * time.Second})
	r.answer(r.await("1:a"), r.ack(8, 1))
	r.wait(3 * time.Second)
	r.publish("b")
	r.farewell(1)
	r.accept()
	r.answer(r.await("1:b"), r.ack(8, 1))
	r.expectPaid("a b")
}

// farewell answers Close and Terminate with a final acknowledgement.
func (r *rig) farewell(numbers ...uint64) (closing, terminating *soap.Envelope) {
	r.t.Helper()
	final := func(kind soap.Kind, request sent) *soap.Envelope {
		env := r.ack(soap.NoBuffer, numbers...)
		env.Kind, env.Control.ID, env.Acks[0].Final = kind, r.ID, true
		r.answer(request, env)
		return request.Envelope
	}
	return final(soap.CloseResponse, r.await("Close")), final(soap.TerminateResponse, r.await("Terminate"))
}

func TestASenderFaultDeadLettersOneMessage(t *testing.T) {
	for _, acknowledged := range []bool{true, false} {
		r := newRig(t, nil)
		r.publish("bad", "good")
		r.accept()
		r.answer(r.await("1:bad"), &soap.Envelope{Fault: soap.Senderf("", "no such customer")})
		if !strings.Contains(r.dead["bad"], "no such customer") {
			t.Fatalf("dead letters: %v", r.dead)
		}
		if acknowledged {
			r.answer(r.await("poll"), r.ack(8, 1))
			r.answer(r.await("2:good"), r.ack(8, 1, 2))
		} else {
			r.answer(r.await("poll"), r.ack(8))
			r.farewell()
			r.accept()
			r.answer(r.await("1:good"), r.ack(8, 1))
		}
		if r.expectPaid("good"); r.Counts.PossibleDuplicates != 0 {
			t.Errorf("%d possible duplicates", r.Counts.PossibleDuplicates)
		}
	}
}

func TestFaultsThatAreNotTheMessagesAreRetried(t *testing.T) {
	for _, fault := range []*soap.Fault{{Code: soap.Receiver, Reason: "database down"}, soap.Senderf("FailedAuthentication", "who?")} {
		r := newRig(t, nil)
		r.publish("a")
		r.accept()
		r.answer(r.await("1:a"), &soap.Envelope{Fault: fault})
		if trouble := r.Status().Trouble; !strings.Contains(trouble, fault.Reason) {
			t.Errorf("trouble is %q", trouble)
		}
		r.answer(r.await("1:a"), r.ack(8, 1))
		r.expectPaid("a")
	}
}

func TestAPeerThatOnlyAcknowledgesOnClose(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Window = 2 })
	r.publish("a", "b", "c")
	r.accept()
	for len(r.sent) == 0 || r.sent[0].Envelope.Kind != soap.Close {
		if len(r.sent) == 0 {
			r.wait(r.next.Sub(r.now))
		} else {
			s := r.sent[0]
			r.sent = r.sent[1:]
			r.answer(s, nil)
		}
	}
	r.farewell(1) // its 202 to b meant nothing
	r.accept()
	r.answer(r.await("1:b"), nil)
	r.answer(r.await("2:c"), nil)
	r.answer(r.await("poll"), nil)
	r.farewell(1, 2)
	if r.expectPaid("a b c"); r.Counts.PossibleDuplicates != 0 {
		t.Errorf("%d possible duplicates", r.Counts.PossibleDuplicates)
	}
}

func TestAPeerThatIsSilentAtCreationShowsAsTrouble(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a")
	create := r.await("Create")
	if trouble := r.Status().Trouble; trouble != "" {
		t.Errorf("at once the trouble is %q", trouble)
	}
	if r.wait(controlPatience); !strings.Contains(r.Status().Trouble, "has not answered") {
		t.Errorf("the trouble is %q", r.Status().Trouble)
	}
	if r.acceptWith(create, soap.Control{}); r.Status().Trouble != "" {
		t.Errorf("after its answer the trouble is %q", r.Status().Trouble)
	}
}
