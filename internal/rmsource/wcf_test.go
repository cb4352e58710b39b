package rmsource

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

// These are the demands that a WCF service makes of its client.

func withReplies(c *Config) { c.Replies = "replies" }

func (r *rig) reply(number uint64, body string, acked ...uint64) *soap.Envelope {
	env := r.ack(8, acked...)
	env.Sequence, env.Body = &soap.Sequence{ID: r.Offer, Number: number}, []byte(body)
	return env
}

func TestWCFCreate(t *testing.T) {
	for _, addressing := range []soap.Addressing{soap.Addressing2004, soap.Addressing2005} {
		for _, replies := range []string{"", "replies"} {
			r := newRig(t, func(c *Config) { c.Addressing, c.Replies = addressing, replies })
			r.publish("a")
			first := r.await("Create")
			env, c := first.Envelope, first.Envelope.Control
			if env.MessageID == "" || env.ReplyTo.Address != addressing.Anonymous() || !reflect.DeepEqual(c.AcksTo, env.ReplyTo) || c.Expires != 0 {
				t.Errorf("Create needs a MessageID, a ReplyTo equal to AcksTo, and no Expires: %s", env.Bytes())
			}
			if (c.Offer != nil) != (replies != "") || c.Offer != nil && !reflect.DeepEqual(c.Offer.Endpoint, c.AcksTo) {
				t.Errorf("an Offer goes with replies, and has AcksTo as its Endpoint: %s", env.Bytes())
			}
			r.answer(first, &soap.Envelope{Fault: &soap.Fault{Code: soap.Receiver, Subcode: soap.CreateSequenceRefused, Busy: true}})
			if again := r.await("Create").Envelope; !reflect.DeepEqual(again, env) {
				t.Errorf("a repeated Create differs: %s", again.Bytes())
			}
		}
	}
}

func TestWCFShutdown11(t *testing.T) {
	r := newRig(t, withReplies)
	r.publish("a")
	r.accept()
	r.answer(r.await("1:a"), r.reply(1, "<A/>", 1))
	want := []soap.Ack{{ID: r.Offer, Ranges: soap.UpTo(1), Final: true, Buffer: soap.NoBuffer}}
	r.Finish()
	r.step()
	closing, terminating := r.farewell(1)
	for _, env := range []*soap.Envelope{closing, terminating} {
		if env.MessageID == "" || !env.ReplyTo.Anonymous() || env.ReplyTo == nil || env.Control.LastNumber != 1 || !reflect.DeepEqual(env.Acks, want) {
			t.Errorf("it needs a MessageID, ReplyTo, LastMsgNumber 1 and every reply acknowledged: %s", env.Bytes())
		}
	}
	if !r.Finished() {
		t.Error("the source has not finished")
	}
}

func TestWCFShutdown10(t *testing.T) {
	r := newRig(t, func(c *Config) { c.RM = soap.RM10 })
	r.publish("a")
	r.accept()
	r.answer(r.await("1:a"), r.ack(8, 1))
	r.Finish()
	r.step()
	r.answer(r.await("2:last"), nil) // Terminate must wait until it is acknowledged
	r.answer(r.await("2:last"), r.ack(8, 1, 2))
	r.answer(r.await("Terminate"), nil)
	if !r.Finished() {
		t.Error("the source has not finished")
	}
}

func TestWCFUnknownSequenceSatisfiesTerminate(t *testing.T) {
	r := pollingRig(t, 8)
	r.Finish()
	r.step()
	r.answer(r.await("Close"), &soap.Envelope{Kind: soap.CloseResponse, Control: soap.Control{ID: r.ID}})
	r.lose(r.await("Terminate"))
	r.answer(r.await("Terminate"), &soap.Envelope{Fault: soap.Senderf(soap.UnknownSequence, "gone")})
	if !r.Finished() {
		t.Error("the source has not finished")
	}
}

func TestWCFRequestReply(t *testing.T) {
	r := newRig(t, withReplies)
	r.publish("a")
	r.accept()
	request := r.await("1:a")
	if request.Envelope.Acks != nil || request.Envelope.ReplyTo == nil {
		t.Errorf("a first request has a ReplyTo and no empty acknowledgement: %s", request.Envelope.Bytes())
	}
	r.answer(request, nil) // the reply is pending
	r.hear(r.ack(8, 1))
	request = r.await("1:a")
	r.expectPaid("")
	r.answer(request, r.reply(7, "<A/>", 1)) // reply numbers are independent
	r.hear(r.reply(7, "<A/>", 1))
	r.publish("b")
	if r.expectPaid("a"); len(r.published) != 1 || r.published[0].Queue != "replies" || r.published[0].Message.Headers.Get("Wsrm-Request-Id") != "a" {
		t.Errorf("published %+v", r.published)
	}
	request = r.await("2:b")
	if acks := request.Envelope.Acks; len(acks) != 1 || acks[0].Ranges.String() != "7" {
		t.Errorf("the reply's acknowledgement does not ride on the next request: %+v", acks)
	}
	r.answer(request, r.ack(8, 1, 2)) // a bare acknowledgement completes it
	if r.expectPaid("a b"); r.Counts.NoReply != 1 {
		t.Errorf("counts: %+v", r.Counts)
	}
}

func TestARequestWithoutItsReplyIsDeadLetteredIfSoConfigured(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Replies, c.ReplyTimeout = "replies", time.Minute })
	r.publish("a")
	r.accept()
	r.hear(r.ack(8, 1))
	r.wait(time.Minute)
	if !strings.Contains(r.dead["a"], "no reply within 1m") {
		t.Errorf("dead letters: %v", r.dead)
	}
}

func TestCXFDeclinesAnOfferWithNone(t *testing.T) {
	r := newRig(t, withReplies)
	r.publish("a")
	r.acceptWith(r.await("Create"), soap.Control{AcksTo: &soap.Endpoint{Address: "http://www.w3.org/2005/08/addressing/none"}})
	r.answer(r.await("1:a"), nil)
	r.hear(r.ack(soap.NoBuffer, 1))
	r.step()
	r.expectPaid("a")
}
