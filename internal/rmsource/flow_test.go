package rmsource

import (
	"slices"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

// pollingRig has had its one message acknowledged with the given BufferRemaining.
func pollingRig(t *testing.T, buffer int) *rig {
	r := newRig(t, nil)
	r.publish("a")
	r.accept()
	if r.Status().Polling {
		t.Fatal("section 3.2.3: a source starts without polling")
	}
	r.answer(r.await("1:a"), r.ack(buffer, 1))
	return r
}

// [MS-WSRVCRM] section 3.2.7.1.
func TestEveryTransitionOnAnAcknowledgement(t *testing.T) {
	for _, c := range []struct {
		from   bool
		buffer int
		to     bool
	}{
		{true, 1, false}, {true, 0, true}, {true, soap.NoBuffer, true},
		{false, 1, false}, {false, 0, true}, {false, soap.NoBuffer, false},
	} {
		r := pollingRig(t, map[bool]int{true: 0, false: 5}[c.from])
		r.answer(r.await("poll"), r.ack(c.buffer, 1)) // when not polling, it is a keep-alive
		if r.Status().Polling != c.to {
			t.Errorf("%+v: polling is %v", c, !c.to)
		}
		r.wait(time.Minute)
		if polled := len(r.sent) > 0; polled != c.to {
			t.Errorf("%+v: the timer ran: %v", c, polled)
		}
	}
}

// Sections 3.2.1.2 and 3.2.6.1.
func TestPollingDoublesAndSendsNothingNew(t *testing.T) {
	r := pollingRig(t, 0)
	r.publish("b")
	for _, want := range []int64{100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000} {
		before := r.now
		poll := r.await("poll")
		if got := r.now.Sub(before); got != time.Duration(want)*time.Millisecond || !slices.Equal(poll.Envelope.AckRequested, []string{r.ID}) {
			t.Fatalf("polled %v after %v, want %d ms", poll.Envelope.AckRequested, got, want)
		}
		r.answer(poll, r.ack(0, 1))
	}
	r.answer(r.await("poll"), r.ack(1, 1))
	r.answer(r.await("2:b"), r.ack(0, 1, 2))
	r.wait(100 * time.Millisecond)
	r.expect("poll")
}

// Section 3.2.7.2.
func TestTheEndOfASequenceStopsPolling(t *testing.T) {
	for _, buffer := range []int{0, 1} {
		r := pollingRig(t, buffer)
		r.answer(r.await("poll"), &soap.Envelope{Fault: soap.Senderf(soap.UnknownSequence, "gone")})
		r.wait(time.Hour)
		r.expect("")
	}
}

func TestCreditIsBufferRemainingLessWhatIsUnacknowledged(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Window = 32 })
	r.publish(names(40)...)
	r.accept()
	first := r.answerAll()
	if len(first) != 32 {
		t.Fatalf("sent %d messages into a window of 32", len(first))
	}
	for i, s := range first {
		if asks, left := len(s.Envelope.AckRequested) > 0, 31-i; asks != (left < 2) {
			t.Errorf("with %d credits left, AckRequested is %v", left, asks)
		}
	}
	r.answer(r.await("poll"), r.ack(31, 1))
	r.expect("")
	if r.expectPaid("m1"); r.Status().Credit != 0 || r.credit != 31 {
		t.Errorf("credit %d of a window of %d, want 0 of 31", r.Status().Credit, r.credit)
	}
}

func TestAnAcknowledgementPaysUpToItsFirstGap(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a", "b", "c")
	r.accept()
	r.answerAll()
	incoming := func(env *soap.Envelope, paid string, window int) {
		t.Helper()
		_ = r.Incoming(r.now, env) // one of them earns a fault
		r.step()
		if r.expectPaid(paid); r.Status().Window != window {
			t.Fatalf("window %d, want %d", r.Status().Window, window)
		}
	}
	incoming(r.ack(5, 1, 3), "a", 5)
	if r.credit-len(r.inHand) != 4 {
		t.Errorf("the consumer's credit is %d, want 5 less the one unacknowledged", r.credit-len(r.inHand))
	}
	incoming(r.ack(soap.NoBuffer, 1, 3), "a", 5)
	incoming(r.ack(1, 1, 2), "a b", 5) // stale, or else the peer has discarded 3
	r.wait(200 * time.Millisecond)
	r.expect("3:c")
	incoming(r.ack(7, 1, 2, 3, 4), "a b", 5) // 4 was never sent
	r.wait(time.Second)
	incoming(r.ack(1<<31-1, 1, 2, 3), "a b c", 8)
}

func TestResendsNeedNoCredit(t *testing.T) {
	r := newRig(t, nil)
	r.publish("a")
	r.accept()
	r.answer(r.await("1:a"), r.ack(0))
	r.answer(r.await("poll"), r.ack(0))
	r.await("1:a")
}

func TestKeepsAliveAtHalfTheInactivityTimeout(t *testing.T) {
	r := pollingRig(t, 8)
	before := r.now
	if r.await("poll"); r.now.Sub(before) != 5*time.Minute {
		t.Errorf("kept alive after %v", r.now.Sub(before))
	}
}

func TestAWideWindowDoesNotTakeAsManyConnections(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Window = 4 * MaxLanes })
	r.publish(names(4 * MaxLanes)...)
	r.accept()
	most := 0
	for len(r.sent) > 0 {
		most = max(most, r.inProgress(forMessage))
		s := r.sent[0]
		r.sent = r.sent[1:]
		r.answer(s, &soap.Envelope{Acks: []soap.Ack{{ID: r.ID, Ranges: soap.UpTo(s.Envelope.Sequence.Number), Buffer: soap.NoBuffer}}})
	}
	if most != MaxLanes || len(r.paid) != 4*MaxLanes {
		t.Errorf("%d requests were open at once, and %d are paid", most, len(r.paid))
	}
}
