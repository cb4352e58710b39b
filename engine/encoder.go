package engine

import (
	"cmp"
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/rand/v2"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

const (
	slabBytes = 32 << 10
	// envelopeGuess covers the record of most messages, beyond their bodies.
	envelopeGuess = 256
)

// An encoder turns messages into entries for the core. It is not safe for concurrent use.
type encoder struct {
	random *rand.ChaCha8
	slab   []byte
	id     [16]byte
	run    int // ids that may still follow from id
}

func newEncoder() encoder {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // it never fails
	return encoder{random: rand.NewChaCha8(seed)}
}

// restart makes the next id read the clock. Each batch begins with it.
func (enc *encoder) restart() { enc.run = 0 }

// newID returns a UUIDv7. Within a run, each is the one before plus a random
// step, as RFC 9562 allows, which spares the clock and keeps them in order.
func (enc *encoder) newID() [16]byte {
	const variantShift = 62
	low := binary.BigEndian.Uint64(enc.id[8:])
	if next := low + 1 + enc.random.Uint64()>>16; enc.run > 0 && next>>variantShift == low>>variantShift {
		binary.BigEndian.PutUint64(enc.id[8:], next)
		enc.run--
		return enc.id
	}
	enc.id, _ = uuid.NewV7FromReader(enc.random) // the reader never fails
	enc.run = joinedMessages
	return enc.id
}

// encode copies m, which has passed its check. id, if not nil, is used where m has none.
func (enc *encoder) encode(m *queue.Message, queueName string, id *[16]byte) core.Entry {
	var fresh [16]byte
	if id == nil && m.ID == "" {
		fresh = enc.newID()
		id = &fresh
	}
	var entry core.Entry
	if need := len(m.Body) + envelopeGuess; need > slabBytes/8 {
		entry.Record = record.Append(make([]byte, 0, need), m, queueName, id)
	} else {
		if cap(enc.slab) < need {
			enc.slab = make([]byte, 0, slabBytes)
		}
		rec := record.Append(enc.slab, m, queueName, id)
		entry.Record, enc.slab = rec[:len(rec):len(rec)], rec[len(rec):]
	}
	if m.TTL != 0 || m.Delay != 0 || !m.NotBefore.IsZero() {
		entry.Timing = &core.Timing{TTL: m.TTL, Delay: m.Delay}
		if m.NotBefore.Unix() > 0 {
			entry.Timing.NotBefore = m.NotBefore.UnixNano()
		}
	}
	return entry
}

// encodeAll encodes the messages of an all-or-nothing commit, or refuses them all.
func (e *Engine) encodeAll(count int, each func(i int) (queueName string, m *queue.Message)) ([]core.Entry, error) {
	if count == 0 {
		return nil, nil
	}
	if err := checkBatchSize(count); err != nil {
		return nil, err
	}
	for i := range count {
		name, m := each(i)
		if err := cmp.Or(queue.CheckName(name), m.Check(e.options.MaxBodyBytes)); err != nil {
			return nil, err
		}
	}
	entries := make([]core.Entry, count)
	e.intake.mu.Lock()
	defer e.intake.mu.Unlock()
	e.intake.encoder.restart()
	for i := range entries {
		name, m := each(i)
		entries[i] = e.intake.encoder.encode(m, name, nil)
	}
	return entries, nil
}

func receiptOf(e *core.Entry) queue.Receipt {
	receipt := queue.Receipt{Outcome: e.Outcome.Public(), Err: e.Err}
	if e.Record != nil {
		receipt.ID = e.Record.ID()
	}
	return receipt
}

func receiptsOf(entries []core.Entry) (receipts []queue.Receipt) {
	for i := range entries {
		receipts = append(receipts, receiptOf(&entries[i]))
	}
	return receipts
}
