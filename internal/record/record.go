// Package record is the stored form of a message: a fixed head of lengths,
// then the fields, so that any of them can be read without decoding the rest.
package record

import (
	"encoding/binary"
	"errors"
	"slices"
	"unsafe"

	"github.com/queuegraph/qengine/queue"
)

// A Record is an encoded message. It is not changed once it is stored.
type Record []byte

// Flags say how to read a record, and what the engine has done to it.
type Flags uint8

// The flags. Their values are stored.
const (
	GeneratedID Flags = 1 << iota // the id is the 16 bytes of a UUID
	InBlob                        // the payload is the number of the blob that holds the body
	Exception                     // the exception headers are the engine's own
	HadReturn                     // its latest bounce used a return address
	Looping                       // it reached the hop limit
)

// Offsets in the head. The id, address, return address, group, headers and payload follow.
const (
	atFlags     = 0
	atHops      = 1
	atPriority  = 2
	atPublished = 3
	atSize      = 11
	atIDLen     = 15
	atAddrLen   = 16
	atReturnLen = 18
	atGroupLen  = 20
	atHeaderLen = 21
	headBytes   = 23
)

var order = binary.LittleEndian

// ErrDamaged is returned for bytes that are not a record.
var ErrDamaged = errors.New("a stored message is damaged")

// Append appends the record of m, which must have passed its Check. It uses
// address and id where m has none.
func Append(buf []byte, m *queue.Message, address string, id *[16]byte) []byte {
	return append(AppendEnvelope(buf, m, address, id), m.Body...)
}

// AppendEnvelope is Append for a caller that then appends the body itself.
func AppendEnvelope(buf []byte, m *queue.Message, address string, id *[16]byte) []byte {
	start := len(buf)
	buf = append(buf, make([]byte, headBytes)...)
	if m.ID == "" {
		buf[start+atFlags] = byte(GeneratedID)
		buf = append(buf, id[:]...)
	} else {
		buf = append(buf, m.ID...)
	}
	buf[start+atIDLen] = byte(len(buf) - start - headBytes)
	buf[start+atPriority] = byte(m.Priority)
	if m.Address != "" {
		address = m.Address
	}
	buf, headerBytes := appendFields(buf, start, m, address)
	order.PutUint32(buf[start+atSize:], uint32(headerBytes+len(m.Body)))
	return buf
}

func appendFields(buf []byte, start int, m *queue.Message, address string) (_ []byte, headerBytes int) {
	buf = append(append(append(buf, address...), m.ReturnAddress...), m.Group...)
	headersStart := len(buf)
	if len(m.Headers) > 0 {
		names := make([]string, 0, 16) // on the stack
		for name := range m.Headers {
			names = append(names, name)
		}
		slices.Sort(names)
		for _, name := range names {
			for _, value := range m.Headers[name] {
				buf = append(order.AppendUint16(buf, uint16(len(name))), name...)
				buf = append(order.AppendUint16(buf, uint16(len(value))), value...)
				headerBytes += len(name) + len(value)
			}
		}
	}
	head := buf[start:]
	order.PutUint16(head[atAddrLen:], uint16(len(address)))
	order.PutUint16(head[atReturnLen:], uint16(len(m.ReturnAddress)))
	head[atGroupLen] = byte(len(m.Group))
	order.PutUint16(head[atHeaderLen:], uint16(len(buf)-headersStart))
	return buf, headerBytes
}

// Check reports whether every accessor is safe to call on r.
func (r Record) Check() error {
	if len(r) < headBytes || r.payloadStart() > len(r) || r.Priority() > queue.MaxPriority ||
		r.Has(GeneratedID) && len(r.RawID()) != 16 || r.Has(InBlob) && len(r.Payload()) != 8 {
		return ErrDamaged
	}
	for rest := r.headers(); len(rest) > 0; {
		for range 2 {
			if len(rest) < 2 || len(rest) < 2+int(order.Uint16(rest)) {
				return ErrDamaged
			}
			_, rest = cutText(rest)
		}
	}
	return nil
}

func (r Record) addressStart() int { return headBytes + int(r[atIDLen]) }
func (r Record) returnStart() int  { return r.addressStart() + int(order.Uint16(r[atAddrLen:])) }
func (r Record) groupStart() int   { return r.returnStart() + int(order.Uint16(r[atReturnLen:])) }
func (r Record) headersStart() int { return r.groupStart() + int(r[atGroupLen]) }
func (r Record) payloadStart() int { return r.headersStart() + int(order.Uint16(r[atHeaderLen:])) }
func (r Record) headers() []byte   { return r[r.headersStart():r.payloadStart()] }

// Has reports whether the flag is set.
func (r Record) Has(flag Flags) bool { return Flags(r[atFlags])&flag != 0 }

// Hops returns the hops that count towards the hop limit.
func (r Record) Hops() int { return int(r[atHops]) }

// Priority returns the message's priority.
func (r Record) Priority() int { return int(r[atPriority]) }

// Published returns the time of the publish, in Unix nanoseconds.
func (r Record) Published() int64 { return int64(order.Uint64(r[atPublished:])) }

// Size returns the bytes of body and headers as published. Exceptions leave it
// alone, so that a message weighs the same in every queue.
func (r Record) Size() uint32 { return order.Uint32(r[atSize:]) }

// RawID returns the id as stored.
func (r Record) RawID() []byte { return r[headBytes:r.addressStart()] }

// Address returns the address. Like ReturnAddress and Group it shares r's memory.
func (r Record) Address() string { return view(r[r.addressStart():r.returnStart()]) }

// ReturnAddress returns the return address.
func (r Record) ReturnAddress() string { return view(r[r.returnStart():r.groupStart()]) }

// Group returns the group.
func (r Record) Group() string { return view(r[r.groupStart():r.headersStart()]) }

// Payload returns the body, unless that is in a blob.
func (r Record) Payload() []byte { return r[r.payloadStart():] }

// Blob returns the number of the blob that holds the body.
func (r Record) Blob() uint64 { return order.Uint64(r.Payload()) }

// EachHeader calls f with every name and value. They share r's memory.
func (r Record) EachHeader(f func(name, value string)) {
	for rest := r.headers(); len(rest) > 0; {
		var name, value string
		name, rest = cutText(rest)
		value, rest = cutText(rest)
		f(name, value)
	}
}

func cutText(b []byte) (string, []byte) {
	end := 2 + int(order.Uint16(b))
	return view(b[2:end]), b[end:]
}

func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// SetPublished stamps a record that is not yet stored.
func (r Record) SetPublished(now int64) { order.PutUint64(r[atPublished:], uint64(now)) }

// SetHops changes a record that is not yet stored.
func (r Record) SetHops(hops int) { r[atHops] = byte(hops) }

// SetFlag changes a record that is not yet stored.
func (r Record) SetFlag(flag Flags, on bool) {
	if r[atFlags] &^= byte(flag); on {
		r[atFlags] |= byte(flag)
	}
}

// WithEnvelope returns a new record with m's addresses, group and headers, and the rest from r.
func (r Record) WithEnvelope(m queue.Message) Record {
	buf := append(make([]byte, 0, len(r)+256), r[:r.addressStart()]...)
	buf, _ = appendFields(buf, 0, &m, m.Address)
	return append(buf, r.Payload()...)
}

// WithBody returns a new record that holds body itself.
func (r Record) WithBody(body []byte) Record {
	out := Record(slices.Concat([]byte(r[:r.payloadStart()]), body))
	out.SetFlag(InBlob, false)
	return out
}

// WithBlob returns a new record whose body is in the given blob.
func (r Record) WithBlob(blob uint64) Record {
	out := r.WithBody(order.AppendUint64(nil, blob))
	out.SetFlag(InBlob, true)
	return out
}
