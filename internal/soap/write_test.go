package soap_test

import (
	"bytes"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/soap/soaptest"
)

// samples returns one envelope of each shape that the dialect has.
func samples(d soap.Dialect) []*soap.Envelope {
	const id = "urn:x:a&b"
	anonymous := &soap.Endpoint{Address: d.Addressing.Anonymous()}
	ack := soap.Ack{ID: id, Ranges: soap.UpTo(2).With(5), Buffer: 3, Final: d.RM == soap.RM11}
	create := soap.Control{AcksTo: anonymous, Offer: &soap.Offer{ID: id}}
	all := []*soap.Envelope{
		{Sequence: &soap.Sequence{ID: id, Number: soap.MaxNumber}, AckRequested: []string{id}, Action: "urn:put", MessageID: "urn:m",
			ReplyTo: anonymous, Headers: []string{`<h xmlns="urn:app">1</h>`}, Body: []byte("<a>é</a>")},
		{Acks: []soap.Ack{ack}},
		{Acks: []soap.Ack{{ID: id, Buffer: soap.NoBuffer}}},
		{Kind: soap.CreateResponse, RelatesTo: "urn:m", Control: soap.Control{ID: id, AcksTo: anonymous, Expires: 90500 * time.Millisecond}},
		{Kind: soap.Terminate, Control: soap.Control{ID: id}},
		{Fault: soap.Senderf("", "a <reason>")},
		{Fault: &soap.Fault{Code: soap.Receiver, Reason: "later"}},
		{Fault: soap.Senderf(soap.UnknownSequence, "gone").About(id)},
		{Fault: soap.Senderf(soap.ActionNotSupported, "no")},
		{Fault: soap.Senderf(soap.CreateSequenceRefused, "no")},
	}
	if d.RM == soap.RM10 {
		all = append(all, &soap.Envelope{Sequence: &soap.Sequence{ID: id, Number: 1, Last: true}})
	} else {
		create.Offer.Endpoint, create.Incomplete = anonymous, "NoDiscard"
		all = append(all,
			&soap.Envelope{Kind: soap.Close, Control: soap.Control{ID: id, LastNumber: 5}},
			&soap.Envelope{Kind: soap.CloseResponse, Control: soap.Control{ID: id}, Acks: []soap.Ack{ack}},
			&soap.Envelope{Kind: soap.TerminateResponse, Control: soap.Control{ID: id}})
	}
	all = append(all, &soap.Envelope{Kind: soap.Create, Control: create})
	for _, env := range all {
		env.Dialect = d
	}
	return all
}

func TestWhatIsWrittenIsReadBack(t *testing.T) {
	for _, d := range soaptest.Dialects() {
		for _, want := range samples(d) {
			got := parse(t, string(want.Bytes()))
			got.To, got.Dialect = want.To, got.Or(d)
			if want.Action == "" {
				got.Action = ""
			}
			if want.Fault != nil {
				got.Body = nil
			}
			if !reflect.DeepEqual(got, want) {
				t.Errorf("%s\n got %+v %+v\nwant %+v %+v", want.Bytes(), got, got.Fault, want, want.Fault)
			}
		}
	}
}

func TestWhatIsWrittenIsValid(t *testing.T) {
	var all [][]byte
	for _, d := range soaptest.Dialects() {
		if d.RM == soap.RM11 && d.Addressing == soap.Addressing2004 {
			continue // WS-RM 1.1's schema knows only the endpoint references of 2005/08
		}
		for _, env := range samples(d) {
			env.To = soap.Endpoint{Address: "http://peer/", Parameters: []string{`<p xmlns="urn:app">1</p>`}}
			all = append(all, env.Bytes())
		}
	}
	soaptest.Validate(t, all...)
}

func TestEmptyAcknowledgementFollowsTheVersion(t *testing.T) {
	for rm, want := range map[soap.RM]string{soap.RM10: `Lower="0" Upper="0"/><netrm:`, soap.RM11: "<r:None/><r:Final/><netrm:"} {
		env := soap.Envelope{Dialect: soap.Dialect{RM: rm}, Acks: []soap.Ack{{ID: "x", Final: true}}}
		if !bytes.Contains(env.Bytes(), []byte(want)) {
			t.Errorf("want %s in %s", want, env.Bytes())
		}
	}
}

func TestAnActionStaysTextInHTTPHeaders(t *testing.T) {
	header := http.Header{}
	(&soap.Envelope{Dialect: soap.Newest(), Action: "urn:a\"\r\nX: é"}).SetHeaders(header)
	if got := header.Get("Content-Type"); !strings.HasSuffix(got, `action="urn:a%22%0D%0AX: %C3%A9"`) {
		t.Errorf("Content-Type is %q", got)
	}
}
