package deadletter_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/queue"
)

func letter() queue.Message {
	return queue.Message{Address: "there", ReturnAddress: "here", Headers: queue.Headers{"X-Tag": {"a", "b"}}, Body: []byte("hello")}
}

var rejected = deadletter.Exception{Reason: deadletter.Rejected, Detail: "no such customer", Queue: "jobs", Time: time.Unix(1e9, 5).UTC(), Attempts: 3}

func TestAnExceptionIsReadBackAndClearsTheTimeToLive(t *testing.T) {
	original := letter()
	original.TTL = time.Minute
	marked := rejected.Mark(original)
	if got, ok := deadletter.Of(marked); !ok || got != rejected || marked.TTL != 0 {
		t.Errorf("got %+v from %+v", got, marked)
	}
	if _, ok := deadletter.Of(original); ok {
		t.Error("Mark changed its argument")
	}
	later := deadletter.Exception{Reason: deadletter.Overflow, Queue: "failed", Time: rejected.Time}
	if got, _ := deadletter.Of(later.Mark(marked)); got != later {
		t.Errorf("a second exception is read as %+v", got)
	}
}

func TestABounceUsesTheReturnAddressOnce(t *testing.T) {
	once := deadletter.Bounce(letter())
	if once.Address != "here" || once.ReturnAddress != "" || once.Headers.Get(deadletter.HeaderOriginalAddress) != "there" {
		t.Errorf("got %+v", once)
	}
	if twice := deadletter.Bounce(once); twice.Address != "here" {
		t.Errorf("got %+v", twice)
	}
}

func TestRestoreUndoesAnExceptionAndItsBounces(t *testing.T) {
	m := rejected.Mark(letter())
	for bounces := range 3 {
		if got := deadletter.Restore(m); !reflect.DeepEqual(got, letter()) {
			t.Errorf("after %d bounces: got %+v", bounces, got)
		}
		m = deadletter.Bounce(m)
	}
}

func TestAnyDetailFitsAHeader(t *testing.T) {
	for detail, want := range map[string]string{
		"one\r\ntwo\x00\n":              "one  two",
		"bad \xff byte":                 "bad  byte",
		"x" + strings.Repeat("é", 2000): "x" + strings.Repeat("é", (deadletter.MaxDetailBytes-1)/2),
	} {
		marked := deadletter.Exception{Reason: deadletter.Rejected, Detail: detail}.Mark(letter())
		if got, err := marked.Headers.Get(deadletter.HeaderDetail), marked.Check(100); got != want || err != nil {
			t.Errorf("%.20q becomes %q, %v", detail, got, err)
		}
	}
}
