package wire

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

func encode(w *Writer) []byte { return append(append(w.appendHead(nil), w.text...), w.data...) }

func same[T any](t rapid.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %+v\nwant %+v", got, want)
	}
}

func anyMessage(t *rapid.T) queue.Message {
	text := rapid.Map(rapid.SliceOfN(rapid.Byte(), 0, 3), func(b []byte) string { return string(b) })
	m := queue.Message{
		ID: text.Draw(t, "id"), Address: text.Draw(t, "address"), ReturnAddress: text.Draw(t, "return"), Group: text.Draw(t, "group"),
		Priority: rapid.Int().Draw(t, "priority"), TTL: time.Duration(rapid.Int64().Draw(t, "ttl")), Delay: time.Duration(rapid.Int64().Draw(t, "delay")),
	}
	if rapid.Bool().Draw(t, "full") {
		m.Body = rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(t, "body")
		m.Headers = rapid.MapOfN(text, rapid.SliceOfN(text, 1, 3), 1, 3).Draw(t, "headers")
		m.NotBefore = time.Unix(0, rapid.Int64().Draw(t, "not before"))
	}
	return m
}

func TestFramesCarryEverythingExactly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		messages := rapid.SliceOfN(rapid.Custom(anyMessage), 1, 4).Draw(t, "messages")
		var deliveries []edge.Delivery
		settlement := link.Settlement{Credit: -1, State: map[string][]byte{"gone": nil, "empty": {}, "full": {1}}}
		for _, m := range messages {
			deliveries = append(deliveries, edge.Delivery{
				Message: m, Tag: rapid.Uint64().Draw(t, "tag"), Attempt: 3, Position: queue.Position(rapid.Uint64().Draw(t, "position")),
				Published: time.Unix(0, rapid.Int64().Draw(t, "published")),
			})
			settlement.Publish = append(settlement.Publish, link.Outgoing{Queue: m.Address, Message: m})
		}
		for _, n := range rapid.SliceOf(rapid.IntRange(0, 12)).Draw(t, "verdicts") {
			settlement.Verdicts = append(settlement.Verdicts, link.Verdict{Tag: uint64(n), Op: link.Op(1 + n/4), Delay: time.Duration(n / 6), Detail: "why"[:n/5]})
		}
		handover := link.Handover{Messages: messages, Confirmed: true, Abandon: messages[:1], Detail: "gap", Credit: 9}

		w := &Writer{Head: Head{KindSettle, 1 << 40, 7}}
		w.Deliveries(deliveries)
		w.Settlement(&settlement)
		w.Handover(&handover)
		for i := range messages {
			w.Message(&messages[i])
		}
		r := NewReader(encode(w))
		same(t, r.Head, w.Head)
		same(t, r.Deliveries(), deliveries)
		same(t, r.Settlement(), settlement)
		same(t, r.Handover(), handover)
		same(t, r.Batch(nil), messages)
		same(t, r.Err(), nil)
	})
}

func TestReceiptsTravelAsRuns(t *testing.T) {
	receipts := make([]queue.Receipt, 1000)
	for i := range receipts {
		if receipts[i].Outcome = queue.Stored; i >= 600 {
			receipts[i] = queue.Receipt{Err: queue.ErrQueueFull.Withf("full")}
		}
	}
	var w Writer
	if w.Receipts(receipts, false); w.Len() > 100 {
		t.Errorf("two runs take %d bytes", w.Len())
	}
	runs := NewReader(encode(&w)).Receipts()
	same(t, runs.Len(), 1000)
	same(t, runs.At(599), queue.Receipt{Outcome: queue.Stored})
	same(t, errors.Is(runs.At(600).Err, queue.ErrQueueFull), true)
}

func TestABatchOfDeliveriesIsReadWithThreeAllocations(t *testing.T) {
	ds := make([]edge.Delivery, BatchMessages)
	for i := range ds {
		ds[i].Message = queue.Message{ID: "0192f0c1-7c3e-7d52-a2b4-5d2f8a3c0000", Address: "orders", Body: make([]byte, 128)}
	}
	var w Writer
	same(t, w.Deliveries(ds), len(ds))
	frame := encode(&w)
	if allocations := testing.AllocsPerRun(10, func() { NewReader(frame).Deliveries() }); allocations > 3 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestABodyCannotBeAppendedIntoItsNeighbour(t *testing.T) {
	var w Writer
	w.Messages([]queue.Message{{Body: []byte("a")}, {Body: []byte("b")}})
	ms := NewReader(encode(&w)).Messages()
	same(t, string(append(ms[0].Body, "xxx"...)), "axxx")
	same(t, string(ms[1].Body), "b")
}

func TestEveryTruncatedFrameIsRefused(t *testing.T) {
	w := &Writer{Head: Head{Kind: KindCommit}}
	w.Handover(&link.Handover{Messages: []queue.Message{{ID: "a", Headers: queue.Headers{"h": {"v"}}, Body: []byte("body")}}, State: map[string][]byte{"k": {1}}})
	frame := encode(w)
	for n := range frame {
		r := NewReader(frame[:n])
		if r.Handover(); !errors.Is(r.Err(), queue.ErrInvalid) {
			t.Errorf("the first %d of %d bytes pass for a frame", n, len(frame))
		}
	}
}

// Whatever a reader accepts must come back the same from being written again.
func FuzzFrame(f *testing.F) {
	m := queue.Message{ID: "a", Headers: queue.Headers{"h": {"v", "w"}}, Body: []byte("body"), TTL: 1, NotBefore: time.Unix(1, 2)}
	for _, write := range []func(*Writer){
		func(w *Writer) { w.Message(&m) },
		func(w *Writer) { w.Deliveries([]edge.Delivery{{Message: m}}) },
		func(w *Writer) {
			w.Handover(&link.Handover{Messages: []queue.Message{m}, State: map[string][]byte{"k": nil}})
		},
		func(w *Writer) { w.Settlement(&link.Settlement{Verdicts: []link.Verdict{{Tag: 1, Op: link.Ack}}}) },
		func(w *Writer) { w.Receipts([]queue.Receipt{{ID: "a", Err: queue.ErrNoQueue}}, true) },
	} {
		var w Writer
		write(&w)
		f.Add(encode(&w))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		rewrite(t, frame, (*Reader).Settlement, func(w *Writer, s link.Settlement) { w.Settlement(&s) })
		rewrite(t, frame, (*Reader).Handover, func(w *Writer, h link.Handover) { w.Handover(&h) })
		rewrite(t, frame, (*Reader).Deliveries, func(w *Writer, ds []edge.Delivery) { w.Deliveries(ds) })
		rewrite(t, frame, (*Reader).PublishOptions, (*Writer).PublishOptions)
		rewrite(t, frame, func(r *Reader) []queue.Message { return r.Batch(nil) }, func(w *Writer, ms []queue.Message) {
			for i := range ms {
				w.Message(&ms[i])
			}
		})
		if runs := NewReader(frame).Receipts(); runs.Len() > 0 {
			runs.At(runs.Len() - 1)
		}
	})
}

func rewrite[T any](t *testing.T, frame []byte, read func(*Reader) T, write func(*Writer, T)) {
	r := NewReader(frame)
	first := read(r)
	if r.Err() != nil || len(frame) > BatchBytes {
		return
	}
	var w Writer
	write(&w, first)
	r = NewReader(encode(&w))
	same(t, read(r), first)
	same(t, r.Err(), nil)
}
