package record

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/queuegraph/qengine/queue"
)

// Whatever passes Check can be read in every way, and keeps its message when it is rewritten.
func FuzzRecord(f *testing.F) {
	full := queue.Message{
		ID: "id", Address: "a.b", ReturnAddress: "c", Group: "g", Priority: 9, Body: []byte("body"), Headers: queue.Headers{"h": {"1", "2"}, "H": {""}},
	}
	f.Add(Append(nil, &full, "q", nil))
	f.Add(Append(nil, &queue.Message{}, "q", new([16]byte)))
	f.Add([]byte(Record(Append(nil, &full, "q", nil)).WithBlob(7)))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := Record(data)
		if r.Check() != nil {
			return
		}
		var m, again queue.Message
		new(Decoder).Decode(r, &m)
		if m.ID != r.ID() || !r.Has(InBlob) && !bytes.Equal(m.Body, r.Payload()) {
			t.Fatalf("%q is decoded as %+v", data, m)
		}
		rewritten := r.WithEnvelope(r.Envelope())
		if r.Has(InBlob) {
			rewritten = rewritten.WithBlob(r.Blob())
		}
		if err := rewritten.Check(); err != nil {
			t.Fatal(err)
		}
		if new(Decoder).Decode(rewritten, &again); !reflect.DeepEqual(m, again) || rewritten.Size() != r.Size() || rewritten.Published() != r.Published() {
			t.Fatalf("%+v came back as %+v", m, again)
		}
	})
}
