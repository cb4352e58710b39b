package soap_test

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/testenv"
)

// summary gives an envelope's values on a line, with identifiers cut to their last four characters.
func summary(e *soap.Envelope) string {
	tail := func(id string) string { return id[max(0, len(id)-4):] }
	address := func(e *soap.Endpoint) string {
		if e.Anonymous() {
			return "anonymous"
		}
		return e.Address
	}
	parts := []string{fmt.Sprintf("rm%s soap%s %s %s", e.RM, e.SOAP, e.Addressing, path.Base(e.Action))}
	add := func(when bool, format string, args ...any) {
		if when {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	add(e.MessageID != "", "id=%s", tail(e.MessageID))
	add(e.RelatesTo != "", "relates=%s", tail(e.RelatesTo))
	add(e.ReplyTo != nil, "reply-to=%s", address(e.ReplyTo))
	if s := e.Sequence; s != nil {
		add(true, "seq=%s#%d", tail(s.ID), s.Number)
		add(e.IsEmptyLast(), "last")
	}
	for _, a := range e.Acks {
		add(true, "ack=%s:%s", tail(a.ID), a.Ranges)
		add(a.Nacks != nil, "nack=%v", a.Nacks)
		add(a.Final, "final")
		add(a.Buffer != soap.NoBuffer, "buffer=%d", a.Buffer)
	}
	for _, id := range e.AckRequested {
		add(true, "ask=%s", tail(id))
	}
	c := e.Control
	add(e.Kind != soap.Application, "%s(%s)", e.Kind, tail(c.ID))
	add(c.LastNumber > 0, "upto=%d", c.LastNumber)
	add(c.AcksTo != nil, "acks-to=%s", address(c.AcksTo))
	if c.Offer != nil {
		add(true, "offer=%s", tail(c.Offer.ID))
	}
	add(c.Incomplete != "", "%s", c.Incomplete)
	add(len(e.Body) > 0, "body=%s", strings.Fields(string(e.Body) + " -")[0])
	add(len(e.Mandatory) > 0, "mandatory=%v", e.Mandatory)
	return strings.Join(parts, " ")
}

func TestEnvelopesOfOtherStacks(t *testing.T) {
	want := map[string]string{
		"cxftest-10-ack-gap":                "rm1.0 soap1.1 2004/08 SequenceAcknowledgement id=6810 ack=/ABC:1,3",
		"cxftest-10-ack-padded":             "rm1.0 soap1.1 2004/08 SequenceAcknowledgement id=6810 ack=/ABC:1-3",
		"cxftest-10-sequence-ackrequested":  "rm1.0 soap1.1 2004/08 request id=38de seq=/ABC#2 ask=/ABC",
		"metrodoc-10-create-nooffer":        "rm1.0 soap1.1 2005/08 . CreateSequence() acks-to=anonymous",
		"sandesha-10-ack-nack":              "rm1.0 soap1.1 2005/08 SequenceAcknowledgement id=1445 ack=1445:1-2,4-6,8-10 nack=[3 7]",
		"sandesha-10-ackrequested":          "rm1.0 soap1.1 2005/08 AckRequested id=1445 ask=1445",
		"sandesha-10-create-offer":          "rm1.0 soap1.1 2005/08 CreateSequence id=67bd reply-to=http://127.0.0.1:9090/axis/services/RMService CreateSequence() acks-to=http://127.0.0.1:9090/axis/services/RMService offer=67bd",
		"wcf-10-ack-buffer0":                "rm1.0 soap1.2 2005/08 SequenceAcknowledgement ack=41c3:1-2 buffer=0",
		"wcf-10-create-offer":               "rm1.0 soap1.2 2005/08 CreateSequence id=fd52 CreateSequence() acks-to=anonymous offer=d973",
		"wcf-10-create-response":            "rm1.0 soap1.2 2005/08 CreateSequenceResponse relates=fd52 CreateSequenceResponse(efbd) acks-to=http://localhost/RMD",
		"wcf-10-lastmessage-reply":          "rm1.0 soap1.2 2005/08 LastMessage seq=b2c5#3 last ack=d21d:1-3",
		"wcf-10-lastmessage":                "rm1.0 soap1.2 2005/08 LastMessage seq=d21d#3 last ack=b2c5:1-2",
		"wcf-10-oneway":                     "rm1.0 soap1.2 2005/08 Operation1 seq=41c3#1",
		"wcf-10-reply-ack":                  "rm1.0 soap1.2 2005/08 OperationResponse seq=d973#2 ack=efbd:1-2",
		"wcf-10-request-ack":                "rm1.0 soap1.2 2005/08 Operation reply-to=anonymous seq=efbd#2 ack=d973:1",
		"wcf-10-tcp-lastmessage":            "rm1.0 soap1.2 2005/08 LastMessage seq=4fbe#4 last ack=dfce:1-3 buffer=8",
		"wcf-10-tcp-reply-ack-ackrequested": "rm1.0 soap1.2 2005/08 BilesenAlResponse relates=9b30 seq=dfce#1 ack=4fbe:1 buffer=8 ask=dfce body=<BilesenAlResponse",
		"wcf-10-terminate-reply":            "rm1.0 soap1.2 2005/08 TerminateSequence ack=d21d:1-3 TerminateSequence(b2c5)",
		"wcf-10-terminate":                  "rm1.0 soap1.2 2005/08 TerminateSequence id=a2ee ack=b2c5:1-3 TerminateSequence(d21d)",
		"wcf-11-close-response":             "rm1.1 soap1.2 2005/08 CloseSequenceResponse relates=f27f ack=42f6:1-2 final CloseSequenceResponse(42f6)",
		"wcf-11-close":                      "rm1.1 soap1.2 2005/08 CloseSequence id=f27f ack=b350:1-2 final CloseSequence(42f6) upto=2",
		"wcf-11-create-offer":               "rm1.1 soap1.2 2005/08 CreateSequence id=c24d CreateSequence() acks-to=anonymous offer=b350 DiscardFollowingFirstGap",
		"wcf-11-create-response":            "rm1.1 soap1.2 2005/08 CreateSequenceResponse relates=c24d CreateSequenceResponse(42f6) acks-to=http://localhost/RMD DiscardFollowingFirstGap",
		"wcf-11-reply-ack":                  "rm1.1 soap1.2 2005/08 OperationResponse seq=b350#1 ack=42f6:1",
		"wcf-11-terminate-response":         "rm1.1 soap1.2 2005/08 TerminateSequenceResponse relates=7a4a ack=42f6:1-2 final TerminateSequenceResponse(42f6)",
		"wcf-11-terminate":                  "rm1.1 soap1.2 2005/08 TerminateSequence id=7a4a ack=b350:1-2 final TerminateSequence(42f6) upto=2",
	}
	files, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "wsrm", "envelopes"), "*.xml"))
	if len(files) != len(want) {
		t.Errorf("found %d envelopes, and have values for %d", len(files), len(want))
	}
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		name := strings.TrimSuffix(filepath.Base(file), ".xml")
		env, err := soap.Parse(data)
		if got := summary(env); err != nil || got != want[name] {
			t.Errorf("%s: error %v\n got %s\nwant %s", name, err, got, want[name])
		}
	}
}
