package wire

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"time"
)

// A SessionID names a stream, and is its secret.
type SessionID [16]byte

// A packet is the session's id, flags, the offset of its payload in the
// sender's bytes, how many of the peer's bytes the sender has, and the payload.
const (
	flagsAt      = len(SessionID{})
	offsetAt     = flagsAt + 1
	receivedAt   = offsetAt + 8
	packetHeader = receivedAt + 8

	flagPing   = 1 // answer with a packet
	flagResend = 2 // what follows the received bytes was lost
	flagEnd    = 4 // the session is over

	// maxPacketBytes lets other traffic on the connection get a turn.
	maxPacketBytes = 256 << 10
	// windowBytes keeps a stream well below what NATS buffers before it drops a slow consumer.
	windowBytes = 4 << 20
	// quietAfter is the silence after which a peer is given no new work.
	quietAfter  = 3 * time.Second
	lengthBytes = 4
)

// ErrStreamEnded is what a stream returns once either end has closed it.
var ErrStreamEnded = errors.New("the session has ended")

// A Transport carries packets in order, and may lose any of them.
type Transport interface {
	// SendPacket must not keep packet.
	SendPacket(packet []byte)
	MaxPayload() int
}

// A Stream carries frames both ways over a Transport, once each and in order.
// It cuts them into packets whatever their size, joins those that are sent
// while it writes, and sends again from the first byte that was lost. It has no
// timer: a loss shows in the next packet, and one end must Ping to cause one.
type Stream struct {
	id        SessionID
	transport Transport
	maxFrame  int
	wake      chan struct{}
	stopped   chan struct{}

	mu       sync.Mutex
	unacked  bytes.Buffer // from offset acked on
	acked    uint64
	sent     uint64
	received uint64
	reported uint64 // received, as the peer was last told
	gapAt    uint64 // received + 1, once a resend from there was asked for
	flags    byte   // for the next packet
	due      bool   // a packet must go, even an empty one
	ended    bool
	heard    time.Time
	progress chan struct{} // made by whoever waits for the next packet

	partial []byte // the start of a frame; only Receive touches it
}

// NewStream starts a stream that accepts frames of up to maxFrame bytes. Close it.
func NewStream(id SessionID, transport Transport, maxFrame int) *Stream {
	s := &Stream{id: id, transport: transport, maxFrame: maxFrame, wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	go s.write()
	return s
}

// SessionOf returns the session that a packet belongs to.
func SessionOf(packet []byte) (id SessionID, ok bool) {
	copy(id[:], packet)
	return id, len(packet) >= packetHeader
}

// EndPacket returns the packet that says that a session is over, or nil if the given one says so itself.
func EndPacket(received []byte) []byte {
	if received[flagsAt]&flagEnd != 0 {
		return nil
	}
	packet := make([]byte, packetHeader)
	copy(packet, received[:flagsAt])
	packet[flagsAt] = flagEnd
	return packet
}

// ID returns the session's id.
func (s *Stream) ID() SessionID { return s.id }

// Send queues a copy of the frame. It never blocks: callers bound what they send.
func (s *Stream) Send(w *Writer) {
	var room [lengthBytes + 1 + 3*binary.MaxVarintLen64]byte
	head := w.appendHead(room[:lengthBytes])
	binary.LittleEndian.PutUint32(head, uint32(len(head)-lengthBytes+w.Len()))
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ended {
		s.unacked.Write(head)
		s.unacked.Write(w.text)
		s.unacked.Write(w.data)
		s.signal()
	}
}

// Ping makes the peer answer, which reveals any loss in either direction.
func (s *Stream) Ping() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.owe(flagPing)
}

func (s *Stream) owe(flags byte) {
	s.flags, s.due = s.flags|flags, true
	s.signal()
}

func (s *Stream) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Heard returns when the latest packet came, or the zero time.
func (s *Stream) Heard() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.heard
}

// Ended reports whether either end has closed the stream.
func (s *Stream) Ended() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ended
}

// Backlog returns how many bytes the peer has yet to confirm.
func (s *Stream) Backlog() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unacked.Len()
}

// AwaitRoom blocks while the peer is a whole window behind, or has gone quiet.
func (s *Stream) AwaitRoom(ctx context.Context) error {
	return s.await(ctx, func() bool { return s.unacked.Len() < windowBytes && time.Since(s.heard) < quietAfter })
}

// AwaitPacket blocks until a packet has come later than since.
func (s *Stream) AwaitPacket(ctx context.Context, since time.Time) error {
	return s.await(ctx, func() bool { return !s.heard.Before(since) })
}

func (s *Stream) await(ctx context.Context, ready func() bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.ended {
		if ready() {
			return nil
		}
		if s.progress == nil {
			s.progress = make(chan struct{})
		}
		progress := s.progress
		s.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		if s.mu.Lock(); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return ErrStreamEnded
}

func (s *Stream) announce() {
	if s.progress != nil {
		close(s.progress)
		s.progress = nil
	}
}

// Close sends what the window allows and tells the peer, without waiting. It
// returns a channel that is closed once the last packet has left.
func (s *Stream) Close() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	s.announce()
	s.signal()
	return s.stopped
}

func (s *Stream) write() {
	defer close(s.stopped)
	var packet []byte
	for range s.wake {
		most := max(min(s.transport.MaxPayload(), maxPacketBytes)-packetHeader, 1)
		for packet = s.next(packet, most); len(packet) > 0; packet = s.next(packet, most) {
			if s.transport.SendPacket(packet); packet[flagsAt]&flagEnd != 0 {
				return
			}
		}
	}
}

// next builds the next packet in the given memory. It is empty if none is due.
func (s *Stream) next(packet []byte, most int) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	inFlight := int(s.sent - s.acked)
	payload := s.unacked.Bytes()[inFlight:]
	payload = payload[:min(len(payload), most, max(windowBytes-inFlight, 0))]
	if len(payload) == 0 && s.ended {
		s.flags = flagEnd
	} else if len(payload) == 0 && !s.due {
		return packet[:0]
	}
	packet = append(append(packet[:0], s.id[:]...), s.flags)
	packet = binary.LittleEndian.AppendUint64(packet, s.sent)
	packet = binary.LittleEndian.AppendUint64(packet, s.received)
	s.sent, s.reported, s.flags, s.due = s.sent+uint64(len(payload)), s.received, 0, false
	return append(packet, payload...)
}

// Receive takes the next packet of this session, which it then owns, and calls
// handle for each frame that it completes. Calls must not overlap. After an
// error the stream is closed.
func (s *Stream) Receive(packet []byte, handle func(*Reader)) error {
	fresh, err := s.accept(packet)
	if err == nil {
		err = s.split(fresh, handle)
	}
	if err != nil {
		s.Close()
	}
	return err
}

// accept returns the part of a packet's payload that comes next in the peer's bytes.
func (s *Stream) accept(packet []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(packet) < packetHeader || s.ended || packet[flagsAt]&flagEnd != 0 {
		return nil, ErrStreamEnded
	}
	flags, payload := packet[flagsAt], packet[packetHeader:]
	offset, acked := binary.LittleEndian.Uint64(packet[offsetAt:]), binary.LittleEndian.Uint64(packet[receivedAt:])
	if acked > s.acked+uint64(s.unacked.Len()) {
		return nil, errors.New("the peer confirms bytes that were never sent")
	}
	if acked > s.acked {
		s.unacked.Next(int(acked - s.acked))
		s.acked, s.sent = acked, max(s.sent, acked)
		if s.unacked.Len() == 0 && s.unacked.Cap() > 4*windowBytes {
			s.unacked = bytes.Buffer{}
		}
	}
	if flags&flagResend != 0 {
		s.sent = s.acked
	}
	if s.sent < s.acked+uint64(s.unacked.Len()) {
		s.signal()
	}
	if flags&flagPing != 0 {
		s.owe(0)
	}
	s.heard = time.Now()
	s.announce()

	if offset > s.received {
		// Ask once for all the packets that are on their way, and again on a ping or its answer, in case that was lost too.
		if s.gapAt != s.received+1 || len(payload) == 0 && flags&flagResend == 0 || flags&flagPing != 0 {
			s.gapAt = s.received + 1
			s.owe(flagResend)
		}
		return nil, nil
	}
	payload = payload[min(s.received-offset, uint64(len(payload))):]
	if s.received += uint64(len(payload)); s.received-s.reported >= windowBytes/8 {
		s.owe(0)
	}
	return payload, nil
}

func (s *Stream) split(data []byte, handle func(*Reader)) error {
	for len(data) > 0 {
		if len(s.partial) == 0 {
			if size := frameSize(data); size <= min(len(data), lengthBytes+s.maxFrame) {
				handle(NewReader(data[lengthBytes:size]))
				data = data[size:]
				continue
			}
		}
		size := frameSize(s.partial)
		take := min(size-len(s.partial), len(data))
		s.partial, data = append(s.partial, data[:take]...), data[take:]
		switch size = frameSize(s.partial); {
		case size > lengthBytes+s.maxFrame:
			return errors.New("the peer sent a frame beyond the limit")
		case size == len(s.partial):
			handle(NewReader(s.partial[lengthBytes:]))
			s.partial = nil
		case len(s.partial) == lengthBytes:
			s.partial = append(make([]byte, 0, min(size, windowBytes)), s.partial...)
		}
	}
	return nil
}

// frameSize returns how many bytes the frame that starts data is known to take, its length included.
func frameSize(data []byte) int {
	if len(data) < lengthBytes {
		return lengthBytes
	}
	return lengthBytes + int(min(binary.LittleEndian.Uint32(data), MaxReplyBytes+1))
}
