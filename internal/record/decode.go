package record

import (
	"encoding/hex"

	"github.com/queuegraph/qengine/queue"
)

// Slabs are small, since one retained id or body keeps its whole slab alive.
const (
	textSlabBytes = 2 << 10
	bodySlabBytes = 16 << 10
	uuidTextBytes = 36
)

// A Decoder turns records into messages that share no memory with them. It
// carves the ids and bodies of neighbouring messages from common allocations.
type Decoder struct {
	// Expect is how many messages are to come, which sizes the allocations.
	Expect int

	text, bodies []byte
	address      string
}

// Decode fills in m. The body stays nil if it is in a blob.
func (d *Decoder) Decode(r Record, m *queue.Message) {
	d.decodeEnvelope(r, m)
	if !r.Has(InBlob) {
		body := r.Payload()
		m.Body = carve(&d.bodies, len(body), d.Expect, bodySlabBytes)
		copy(m.Body, body)
	}
	d.Expect--
}

// Envelope returns the message without its body.
func (r Record) Envelope() (m queue.Message) {
	new(Decoder).decodeEnvelope(r, &m)
	return m
}

func (d *Decoder) decodeEnvelope(r Record, m *queue.Message) {
	if r.Has(GeneratedID) {
		m.ID = formatUUID(carve(&d.text, uuidTextBytes, d.Expect, textSlabBytes), r.RawID())
	} else {
		m.ID = string(r.RawID())
	}
	if address := r.Address(); address != d.address {
		d.address = d.clone(address)
	}
	m.Address, m.ReturnAddress, m.Group = d.address, d.clone(r.ReturnAddress()), d.clone(r.Group())
	m.Priority = r.Priority()
	if len(r.headers()) > 0 {
		m.Headers = queue.Headers{}
		r.EachHeader(func(name, value string) { m.Headers.Add(d.clone(name), d.clone(value)) })
	}
}

func (d *Decoder) clone(text string) string {
	if text == "" {
		return ""
	}
	b := carve(&d.text, len(text), d.Expect, textSlabBytes)
	copy(b, text)
	return view(b)
}

func carve(slab *[]byte, n, expect, slabBytes int) []byte {
	if n > len(*slab) || *slab == nil {
		*slab = make([]byte, max(n, min(n*expect, slabBytes)))
	}
	part := (*slab)[:n:n]
	*slab = (*slab)[n:]
	return part
}

// ID returns the message's id as text.
func (r Record) ID() string {
	if r.Has(GeneratedID) {
		return formatUUID(make([]byte, uuidTextBytes), r.RawID())
	}
	return string(r.RawID())
}

// FormatID returns a generated id as text.
func FormatID(id [16]byte) string { return formatUUID(make([]byte, uuidTextBytes), id[:]) }

func formatUUID(text, id []byte) string {
	hex.Encode(text, id[:4])
	hex.Encode(text[9:], id[4:6])
	hex.Encode(text[14:], id[6:8])
	hex.Encode(text[19:], id[8:10])
	hex.Encode(text[24:], id[10:])
	text[8], text[13], text[18], text[23] = '-', '-', '-', '-'
	return view(text)
}
