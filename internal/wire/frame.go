package wire

import (
	"encoding/binary"

	"github.com/queuegraph/qengine/queue"
)

// Protocol is the version of the frames and packets. Both ends must have the same.
const Protocol = 1

// Bounds on one frame.
const (
	// MaxRequestBytes holds the largest body that an engine can allow, or one commit.
	MaxRequestBytes = 64 << 20
	// MaxReplyBytes holds the whole state of an edge.
	MaxReplyBytes = 1<<30 + 64<<20
	// BatchBytes is the size at which a batch of messages is full.
	BatchBytes = 256 << 10
	// BatchMessages is the count at which it is.
	BatchMessages = 1024
)

// A Kind says what a frame is. The comments list the fields that follow its head.
type Kind uint8

// Frames from a client. One with an ID is answered by a KindReply.
const (
	KindCall      Kind = iota + 1 // verb, name, JSON -> JSON
	KindPublish                   // queue, options, messages to the end -> receipts
	KindCancel                    // nothing; ID names the call to give up
	KindConsume                   // queue, ConsumerRequest -> link.ConsumerInfo
	KindResume                    // consumer id, first tag not handed over -> link.ConsumerInfo
	KindPost                      // verdicts
	KindTook                      // copies taken; it renews the lease, and lets a resumed consumer be lent to
	KindSettle                    // settlement -> receipts
	KindProduce                   // queue, name, credit -> name, account
	KindProduced                  // message -> receipts
	KindCommit                    // handover -> receipts
	KindState                     // nothing -> state
	KindStatus                    // graph.EdgeStatus
	KindCloseEdge                 // forget -> nothing
)

// Frames from the engine.
const (
	KindReply      Kind = iota + 64 // error, then the call's result
	KindDeliveries                  // ack_wait, missed, deliveries
	KindAccount                     // a producer's account
	KindEnded                       // why the edge has ended
)

// A Head starts every frame.
type Head struct {
	Kind Kind
	// ID pairs a call with its reply, and Edge numbers a consumer or producer. The client chooses both.
	ID, Edge uint64
}

// A Writer builds a frame. Strings are kept apart from the rest, so that the
// reader allocates once for all of them.
type Writer struct {
	Head
	text, data []byte
}

// Len returns the size of the fields written so far.
func (w *Writer) Len() int { return len(w.text) + len(w.data) }

// Reset removes the fields and keeps the memory.
func (w *Writer) Reset() { w.text, w.data = w.text[:0], w.data[:0] }

// Uint writes a number that is not negative.
func (w *Writer) Uint(n uint64) { w.data = binary.AppendUvarint(w.data, n) }

// Int writes any number.
func (w *Writer) Int(n int64) { w.data = binary.AppendVarint(w.data, n) }

// Bool writes a switch.
func (w *Writer) Bool(b bool) { w.Uint(bit(b, 1)) }

// Text writes a string.
func (w *Writer) Text(s string) {
	w.Uint(uint64(len(s)))
	w.text = append(w.text, s...)
}

// Bytes writes a copy of b.
func (w *Writer) Bytes(b []byte) {
	w.Uint(uint64(len(b)))
	w.data = append(w.data, b...)
}

func (w *Writer) appendHead(b []byte) []byte {
	b = append(b, byte(w.Kind))
	b = binary.AppendUvarint(b, w.ID)
	b = binary.AppendUvarint(b, w.Edge)
	return binary.AppendUvarint(b, uint64(len(w.text)))
}

func bit(set bool, flag uint64) uint64 {
	if set {
		return flag
	}
	return 0
}

// A Reader takes a frame apart. After the first fault every field reads as
// zero, and Err reports it. Byte slices share the frame's memory.
type Reader struct {
	Head
	size   int
	text   string
	data   []byte
	broken bool
}

// NewReader reads the head of a frame, and owns the frame.
func NewReader(frame []byte) *Reader {
	r := &Reader{size: len(frame), data: frame}
	r.Kind = Kind(r.upTo(255))
	r.ID, r.Edge = r.Uint(), r.Uint()
	r.text = string(r.Bytes())
	return r
}

// Size returns the length of the whole frame.
func (r *Reader) Size() int { return r.size }

// Err reports whether all that was read so far was well formed.
func (r *Reader) Err() error {
	if r.broken {
		return queue.ErrInvalid.Withf("a frame of kind %d is malformed: use the same version of qengine at both ends", r.Kind)
	}
	return nil
}

func (r *Reader) fail() { r.broken, r.data, r.text = true, nil, "" }

// Uint reads what Writer.Uint wrote.
func (r *Reader) Uint() uint64 {
	n, size := binary.Uvarint(r.data)
	if size <= 0 {
		r.fail()
		return 0
	}
	r.data = r.data[size:]
	return n
}

// Int reads what Writer.Int wrote.
func (r *Reader) Int() int64 {
	n := r.Uint()
	return int64(n>>1) ^ -int64(n&1)
}

// Bool reads what Writer.Bool wrote.
func (r *Reader) Bool() bool { return r.upTo(1) == 1 }

func (r *Reader) upTo(most int) int {
	n := r.Uint()
	if n > uint64(most) {
		r.fail()
		return 0
	}
	return int(n)
}

// count reads the length of a list, each of whose items takes a byte at least.
func (r *Reader) count(most int) int { return r.upTo(min(most, max(len(r.data)-1, 0))) }

// Text reads what Writer.Text wrote.
func (r *Reader) Text() string {
	n := r.upTo(len(r.text))
	s := r.text[:n]
	r.text = r.text[n:]
	return s
}

// Bytes reads what Writer.Bytes wrote. The result cannot be appended to in place.
func (r *Reader) Bytes() []byte {
	n := r.Uint()
	if n > uint64(len(r.data)) {
		r.fail()
		return nil
	}
	b := r.data[:n:n]
	r.data = r.data[n:]
	return b
}
