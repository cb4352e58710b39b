package queue_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/queue"
)

func expectRefusal(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Errorf("got %v, want %v about %q", err, kind, words)
		return
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not say %q", err, word)
		}
	}
}

func TestNamesAreTokensJoinedByDots(t *testing.T) {
	for _, name := range []string{"a", "orders.eu", "A_b-9.x", strings.Repeat("n", queue.MaxNameBytes)} {
		if err := queue.CheckName(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", ".", "a.", ".a", "a..b", "a b", "a/b", "a.*", "a.>", "é", "a\n", "@address"} {
		expectRefusal(t, queue.CheckName(name), queue.ErrInvalid, fmt.Sprintf("%q", name), "letters, digits")
	}
	expectRefusal(t, queue.CheckName(strings.Repeat("n", 256)), queue.ErrInvalid, "256", "at most 255")
}

func TestAMessageAtEveryLimitIsAccepted(t *testing.T) {
	m := queue.Message{
		ID: strings.Repeat("i", queue.MaxNameBytes), Group: "é é", Address: strings.Repeat("a", queue.MaxAddressBytes), ReturnAddress: "_INBOX.x",
		Headers: queue.Headers{"k": {strings.Repeat("v", queue.MaxHeaderBytes-1)}}, Body: make([]byte, 10),
		Priority: queue.MaxPriority, TTL: queue.MaxDuration, Delay: queue.MaxDuration,
	}
	if err := m.Check(10); err != nil {
		t.Fatal(err)
	}
}

func TestABadMessageNamesTheFieldAndWhatIsAccepted(t *testing.T) {
	for _, c := range []struct {
		message       queue.Message
		kind          error
		field, advice string
	}{
		{queue.Message{Body: make([]byte, 11)}, queue.ErrTooLarge, "body has 11", "limit is 10"},
		{queue.Message{Priority: 10}, queue.ErrInvalid, "priority 10", "0 to 9"},
		{queue.Message{Priority: -1}, queue.ErrInvalid, "priority -1", "0 to 9"},
		{queue.Message{TTL: -time.Second}, queue.ErrInvalid, "ttl -1s", "0 to 10 years"},
		{queue.Message{Delay: queue.MaxDuration + 1}, queue.ErrInvalid, "delay", "0 to 10 years"},
		{queue.Message{NotBefore: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}, queue.ErrInvalid, "not-before", "2200"},
		{queue.Message{ID: strings.Repeat("i", 256)}, queue.ErrInvalid, "id ", "1 to 255 bytes"},
		{queue.Message{ID: "a\nb"}, queue.ErrInvalid, `id "a\nb"`, "control characters"},
		{queue.Message{ID: "\xff"}, queue.ErrInvalid, "id ", "UTF-8"},
		{queue.Message{Group: " g"}, queue.ErrInvalid, "group ", "spaces at either end"},
		{queue.Message{Address: "a..b"}, queue.ErrInvalid, `address "a..b"`, "single dots"},
		{queue.Message{Address: strings.Repeat("a", 513)}, queue.ErrInvalid, "address has 513", "at most 512"},
		{queue.Message{ReturnAddress: "a.*"}, queue.ErrInvalid, "return address", "wildcards"},
		{queue.Message{Headers: queue.Headers{"a:b": {"v"}}}, queue.ErrInvalid, `header name "a:b"`, "printable ASCII"},
		{queue.Message{Headers: queue.Headers{"qengine-id": {"v"}}}, queue.ErrInvalid, "qengine-id is reserved", "own field"},
		{queue.Message{Headers: queue.Headers{"k": {"a\r\nb"}}}, queue.ErrInvalid, `header "k"`, "encode the value"},
		{queue.Message{Headers: queue.Headers{"k": make([]string, 257)}}, queue.ErrTooLarge, "257 values", "limit is 256"},
		{queue.Message{Headers: queue.Headers{"k": {strings.Repeat("v", queue.MaxHeaderBytes)}}}, queue.ErrTooLarge, "32769 bytes", "32768"},
	} {
		expectRefusal(t, c.message.Check(10), c.kind, c.field, c.advice)
	}
}

func TestHeadersKeepCaseAndLookUpsIgnoreIt(t *testing.T) {
	h := queue.Headers{"x-Tag": {"c"}}
	h.Add("X-TAG", "a")
	h.Add("X-TAG", "b")
	if got := h.Values("x-tag"); !slices.Equal(got, []string{"a", "b", "c"}) || h.Get("X-tag") != "a" || h.Get("other") != "" || len(h) != 2 {
		t.Fatalf("%v has the values %v", h, got)
	}
	if h.Set("X-Tag", "d"); fmt.Sprint(h) != "map[X-Tag:[d]]" {
		t.Fatalf("after Set: %v", h)
	}
	if h.Del("x-tag"); len(h) != 0 {
		t.Fatalf("after Del: %v", h)
	}
}

func TestTheDefaults(t *testing.T) {
	want := queue.Config{
		Limit: 1_000_000, LimitBytes: 1 << 30, MaxAttempts: 10, Backoff: time.Second, MaxBackoff: 5 * time.Minute, AckWait: 30 * time.Second, DedupeWindow: 2 * time.Minute,
	}
	if got := (queue.Config{}).WithDefaults(); got != want {
		t.Fatalf("got %+v", got)
	}
}

func TestBadSettingsAreAllReportedAtOnce(t *testing.T) {
	bad := queue.Config{Limit: -1, LimitBytes: -1, History: -1, Unmatched: "drop", Topic: true, TTL: -2, MaxAttempts: 70_000, Backoff: -2, AckWait: 1, DedupeWindow: -2}
	expectRefusal(t, bad.Check("a b"), queue.ErrInvalid,
		`"a b"`, "limit -1", "limit_bytes -1", "history -1", "hold, reject or discard", "topic and unmatched", "ttl", "max_attempts 70000", "backoff -2ns", "ack_wait 1ns", "dedupe_window")
	expectRefusal(t, queue.Config{Memory: true}.Check(queue.DeadLetter), queue.ErrInvalid, "always exists", "memory")
}

func TestRetryDelayDoublesUpToItsMaximum(t *testing.T) {
	for _, c := range []struct {
		config queue.Config
		failed int
		jitter float64
		want   time.Duration
	}{
		{queue.Config{}, 1, 0, time.Second},
		{queue.Config{}, 4, 0, 8 * time.Second},
		{queue.Config{}, 1, 1, 1200 * time.Millisecond},
		{queue.Config{}, 65_535, 1, 5 * time.Minute},
		{queue.Config{Backoff: queue.Off}, 9, 1, 0},
		{queue.Config{Backoff: time.Hour}, 3, 1, time.Hour},
		{queue.Config{MaxBackoff: queue.MaxDuration}, 65_535, 1, queue.MaxDuration},
	} {
		if got := c.config.RetryDelay(c.failed, c.jitter); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestSettingsSurviveJSON(t *testing.T) {
	for text, want := range map[string]queue.Config{
		`{}`: {},
		`{"max_attempts":0,"backoff":"0s","dedupe_window":"0s"}`: {MaxAttempts: queue.Off, Backoff: queue.Off, DedupeWindow: queue.Off},
		`{"limit":1,"limit_bytes":2,"history":3,"unmatched":"hold","topic":true,"self_destruct":true,"memory":true,"mailbox":true,` +
			`"ttl":"1h","max_attempts":4,"backoff":"200ms","max_backoff":"1m30s","ack_wait":"1m","dedupe_window":"5s"}`: {
			Limit: 1, LimitBytes: 2, History: 3, Unmatched: queue.Hold, Topic: true, SelfDestruct: true, Memory: true, Mailbox: true,
			TTL: time.Hour, MaxAttempts: 4, Backoff: 200 * time.Millisecond, MaxBackoff: 90 * time.Second, AckWait: time.Minute, DedupeWindow: 5 * time.Second,
		},
	} {
		var got queue.Config
		if err := json.Unmarshal([]byte(text), &got); err != nil || got != want {
			t.Errorf("%s is read as %+v, %v", text, got, err)
		}
		if written, err := json.Marshal(want); err != nil || string(written) != text {
			t.Errorf("%s is written as %s, %v", text, written, err)
		}
	}
	err := json.Unmarshal([]byte(`{"limt":5,"limit":0,"ack_wait":30,"topic":"maybe"}`), new(queue.Config))
	expectRefusal(t, err, queue.ErrInvalid, `"limt" is not a setting`, "limit: 0 is not valid", "ack_wait:", "30s", "topic:", "true or false")
}

func TestErrorsMatchByCodeAfterATripThroughJSON(t *testing.T) {
	text, err := json.Marshal(queue.ErrQueueFull.Withf("queue %q is full", "a"))
	got := new(queue.Error)
	if err = errors.Join(err, json.Unmarshal(text, got)); err != nil {
		t.Fatal(err)
	}
	if wrapped := fmt.Errorf("publish: %w", got); !errors.Is(wrapped, queue.ErrQueueFull) || errors.Is(wrapped, queue.ErrNoQueue) || got.Error() != `queue "a" is full` {
		t.Fatalf("got %#v", got)
	}
}
