package wire

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

func refused(t *testing.T, err error, word string) {
	t.Helper()
	if !errors.Is(err, queue.ErrInvalid) || !strings.Contains(err.Error(), word) {
		t.Errorf("got %v, want invalid input that mentions %q", err, word)
	}
}

func TestAnEnvelopeSurvivesNATSHeaders(t *testing.T) {
	m := queue.Message{
		ID: "1", Address: "a.b", ReturnAddress: "r", Group: "g", Priority: 3, TTL: 1500 * time.Millisecond, Delay: time.Minute,
		Headers: queue.Headers{"x-A": {"2", "1"}, "X-a": {"3"}, "Nats-Msg-Id": {"other"}, "Authorization": {"kept"}}, Body: []byte("b"),
	}
	header := NATSHeader(&m)
	header["qengine-token"], header[HeaderWait] = []string{"secret"}, []string{"1s"}
	got, err := FromNATS(header, m.Body)
	same(t, err, nil)
	same(t, got, m)

	got, _ = FromNATS(map[string][]string{"Nats-Msg-Id": {"7"}}, nil)
	same(t, got, queue.Message{ID: "7", Headers: queue.Headers{"Nats-Msg-Id": {"7"}}})
}

func TestHTTPKeepsOnlyMarkedHeaders(t *testing.T) {
	got, err := FromHTTP(http.Header{"Qengine-Header-Region": {"eu", "us"}, "Authorization": {"Bearer x"}, "Qengine-Ttl": {"7d"}}, nil)
	same(t, err, nil)
	same(t, got, queue.Message{TTL: 7 * 24 * time.Hour, Headers: queue.Headers{"Region": {"eu", "us"}}})
}

func TestABadEnvelopeNamesItsHeader(t *testing.T) {
	for word, header := range map[string]map[string][]string{
		"Qengine-Ttl":      {"Qengine-Ttl": {"30"}},
		"qengine-delay":    {"qengine-delay": {"-1s"}},
		"Qengine-Priority": {"Qengine-Priority": {"high"}},
		"2 values":         {"Qengine-Id": {"a"}, "QENGINE-ID": {"b"}},
	} {
		_, err := FromNATS(header, nil)
		refused(t, err, word)
	}
}

func TestErrorsKeepTheirIdentityAndStatus(t *testing.T) {
	for want, status := range map[error]int{
		queue.ErrInvalid: 400, queue.ErrUnauthorized: 401, queue.ErrForbidden: 403, queue.ErrNoQueue: 404, queue.ErrStaleDelivery: 409,
		queue.ErrTooLarge: 413, queue.ErrUnroutable: 422, queue.ErrQueueFull: 429, queue.ErrStore: 500, queue.ErrClosed: 503,
		queue.ErrDiskFull: 507, context.Canceled: 408, context.DeadlineExceeded: 408,
	} {
		sent := fmt.Errorf("two\r\nlines: %w", errors.Join(want, queue.ErrCycle))
		reply := &nats.Msg{Header: ErrorHeader(sent), Data: ErrorBody(sent)}
		got := ReplyError(reply)
		if !errors.Is(got, want) || !errors.Is(got, queue.ErrCycle) || errors.Is(got, queue.ErrLimit) || got.Error() != sent.Error() {
			t.Errorf("%v came back as %#v", want, got)
		}
		same(t, []int{Status(sent), Status(got)}, []int{status, status})
		same(t, strings.ContainsAny(reply.Header.Get("Nats-Service-Error"), "\r\n"), false)
	}
	same(t, ReplyError(&nats.Msg{Data: []byte(`{"error":{}}`)}), nil)
}

func TestABadRequestNamesItsMistake(t *testing.T) {
	for body, word := range map[string]string{
		`{"credits":1}`: "credits", `{"credit":"many"}`: "credit", `{"credit":-1}`: "credit", `{"lease":30}`: "30s",
		`[]`: "object", `{} {}`: "more", `{`: "JSON", `{"declare":{"limt":1}}`: "limit",
	} {
		var request ConsumerRequest
		err := ParseJSON([]byte(body), &request)
		if err == nil {
			_, err = request.Config("")
		}
		refused(t, err, word)
	}
	for body, word := range map[string]string{
		``: "tags", `{"tags":["x"]}`: "tag", `{"tags":[1],"delay":"1s"}`: "delay", `{"tags":[1],"messages":[{}]}`: "forward",
	} {
		var request SettleRequest
		err := ParseJSON([]byte(body), &request)
		if err == nil {
			_, err = request.Settlement(VerbAck)
		}
		refused(t, err, word)
	}
}

func TestJSONSizeIsABound(t *testing.T) {
	awkward := strings.Repeat("<\x01\xff", 20)
	for _, m := range []queue.Message{
		{Priority: 9, TTL: queue.MaxDuration - 1},
		{ID: awkward, Address: awkward, ReturnAddress: awkward, Group: awkward, Headers: queue.Headers{"a": {"", awkward}, "b": nil}, Body: make([]byte, 1000)},
	} {
		d := &edge.Delivery{Message: m, Tag: 1<<64 - 1, Position: 1<<64 - 1, Attempt: 65_535, Published: time.Now()}
		text, err := json.Marshal(NewDeliveries([]*edge.Delivery{d}, 0).Deliveries)
		if err != nil || len(text) > JSONSize(&m) {
			t.Errorf("%d bytes against a bound of %d: %v", len(text), JSONSize(&m), err)
		}
	}
}
