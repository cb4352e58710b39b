package engine

import (
	"cmp"
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

// envelopeGuess covers the record of most messages, beyond their bodies.
const envelopeGuess = 256

// An encoder turns messages into entries for the core. It is not safe for concurrent use.
type encoder struct {
	random *rand.ChaCha8
	// passing holds the records that are routed at once, and lasting those that may wait.
	passing, lasting arena
	id               [16]byte
	run              int // ids that may still follow from id
}

func newEncoder() encoder {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // it never fails
	return encoder{random: rand.NewChaCha8(seed), passing: arena{reusable: true}}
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

// A messageID is what a receipt needs of a message, whose record may be gone by then.
type messageID struct {
	given     string
	generated [16]byte
}

func (id *messageID) String() string {
	if id.given != "" || id.generated == [16]byte{} {
		return id.given
	}
	return record.FormatID(id.generated)
}

func (enc *encoder) idFor(m *queue.Message) messageID {
	if m.ID != "" {
		return messageID{given: m.ID}
	}
	return messageID{generated: enc.newID()}
}

// encode copies m, which has passed its check.
func (a *arena) encode(m *queue.Message, queueName string, id messageID) (entry core.Entry) {
	if need := len(m.Body) + envelopeGuess; len(m.Body) > core.MaxInlineBody {
		// Appending to a full slice takes new memory without clearing it first.
		envelope := record.AppendEnvelope(make([]byte, 0, envelopeGuess), m, queueName, &id.generated)
		entry.Record = append(slices.Clip(envelope), m.Body...)
	} else {
		entry.Record = a.use(record.Append(a.room(need), m, queueName, &id.generated))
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
		enc := &e.intake.encoder
		entries[i] = enc.lasting.encode(m, name, enc.idFor(m))
	}
	return entries, nil
}

func receiptsOf(entries []core.Entry) (receipts []queue.Receipt) {
	for _, e := range entries {
		receipts = append(receipts, queue.Receipt{ID: e.Record.ID(), Outcome: e.Outcome.Public(), Err: e.Err})
	}
	return receipts
}
