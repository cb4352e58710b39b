package bridge

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const (
	// headerHops counts the outbound bridges that a message has crossed.
	headerHops = "Qengine-Hops"
	// headerOriginalID keeps a message's first id across links between engines.
	headerOriginalID = "Qengine-Original-Id"
	// headerRequestInfo is added by a NATS server to what passes between accounts.
	headerRequestInfo = "Nats-Request-Info"
)

// incoming returns the message that a NATS message stands for. They share memory.
func incoming(in *nats.Msg, ignoreReturnAddress bool) (queue.Message, error) {
	if len(in.Header) == 0 {
		return queue.Message{Address: in.Subject, Body: in.Data}, nil
	}
	delete(in.Header, headerRequestInfo)
	m, err := wire.FromNATS(in.Header, in.Data)
	m.ID, m.Address = cmp.Or(m.Headers.Get(nats.MsgIdHdr), m.ID), in.Subject
	if ignoreReturnAddress {
		m.ReturnAddress = ""
	}
	return m, err
}

// A stamper writes the headers of outgoing messages. What it returns is good until its next call.
type stamper struct {
	// origin starts each id for deduplication.
	origin   string
	toStream bool
	toEngine bool
	token    string

	header nats.Header
	values []string
	id     []byte
}

func originOf(engineID, queueName string) string {
	if len(queueName) > maxNameBytes { // the whole must fit an id
		queueName = fmt.Sprintf("%.60s-%.8x", queueName, sha256.Sum256([]byte(queueName)))
	}
	return engineID + ":" + queueName + ":"
}

// dedupeID is the same in every attempt. The time tells apart the positions of a
// queue that was deleted and declared again, or restored from a backup.
func (s *stamper) dedupeID(d *edge.Delivery) string {
	s.id = strconv.AppendUint(append(s.id[:0], s.origin...), uint64(d.Position), 10)
	s.id = strconv.AppendInt(append(s.id, ':'), d.Published.UnixNano(), 36)
	return string(s.id)
}

func (s *stamper) set(name, value string) {
	if value != "" {
		s.values = append(s.values, value)
		s.header[name] = s.values[len(s.values)-1:]
	}
}

// stamp fails for a message that has crossed too many bridges. wait is how long another engine may keep it waiting for room.
func (s *stamper) stamp(d *edge.Delivery, wait time.Duration) (nats.Header, error) {
	hops := 0
	if s.values = s.values[:0]; len(d.Headers) == 0 && d.ReturnAddress == "" && d.Group == "" && d.Priority == 0 && d.TTL == 0 && s.header != nil {
		clear(s.header)
		s.set(queue.HeaderID, d.ID)
		s.set(queue.HeaderAddress, d.Address)
	} else {
		hops, _ = strconv.Atoi(d.Headers.Get(headerHops))
		s.header = wire.NATSHeader(&d.Message)
		for name := range d.Headers {
			if strings.EqualFold(name, nats.MsgIdHdr) || strings.EqualFold(name, headerHops) || s.toStream && commandsStream(name) {
				delete(s.header, name)
			}
		}
	}
	if hops >= deadletter.MaxHops {
		return nil, fmt.Errorf("%s: the message has crossed %d bridges, so it is going round in a loop: see that no bridge feeds the queue that it takes from", deadletter.HopLimit, hops)
	}
	id := s.dedupeID(d)
	s.set(nats.MsgIdHdr, id)
	s.set(headerHops, strconv.Itoa(max(hops, 0)+1))
	if s.toEngine {
		if d.Headers.Get(headerOriginalID) == "" {
			s.set(headerOriginalID, d.ID)
		}
		delete(s.header, queue.HeaderID) // it would win over Nats-Msg-Id
		s.set(wire.HeaderWait, wait.String())
		s.set(wire.HeaderToken, s.token)
	}
	return s.header, nil
}

// commandsStream reports whether a header would have a stream check, purge or
// schedule something. It was meant for the stream that the message came from, if any.
func commandsStream(name string) bool {
	for _, prefix := range [...]string{"Nats-Expected-", "Nats-Rollup", "Nats-Batch-", "Nats-Schedule"} {
		if len(name) >= len(prefix) && strings.EqualFold(name[:len(prefix)], prefix) {
			return true
		}
	}
	return false
}
