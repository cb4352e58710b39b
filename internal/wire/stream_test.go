package wire

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A pipe keeps packets until the test passes them on, or loses them.
type pipe struct {
	maxPayload int
	mu         sync.Mutex
	packets    [][]byte
}

func (p *pipe) SendPacket(packet []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.packets = append(p.packets, slices.Clone(packet))
}

func (p *pipe) MaxPayload() int { return p.maxPayload }

func (p *pipe) take() [][]byte {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	packets := p.packets
	p.packets = nil
	return packets
}

type end struct {
	*Stream
	out       *pipe
	sent, got [][]byte
}

func newEnd(t *testing.T, maxPayload int) *end {
	e := &end{out: &pipe{maxPayload: maxPayload}}
	e.Stream = NewStream(SessionID{1}, e.out, MaxRequestBytes)
	t.Cleanup(func() { <-e.Close() })
	return e
}

func (e *end) send(body []byte) {
	var w Writer
	w.Bytes(body)
	e.Send(&w)
	e.sent = append(e.sent, body)
}

func (e *end) passTo(t *testing.T, peer *end, lose func() bool) {
	for _, packet := range e.out.take() {
		if len(packet) > e.out.maxPayload {
			t.Fatalf("a packet has %d bytes", len(packet))
		}
		if !lose() {
			same(t, peer.Receive(packet, func(r *Reader) { peer.got = append(peer.got, r.Bytes()) }), nil)
		}
	}
}

func never() bool { return false }

func TestFramesArriveOnceAndInOrderWhateverIsLost(t *testing.T) {
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			maxPayload := packetHeader + 1 + random.IntN(200)
			a, b := newEnd(t, maxPayload), newEnd(t, maxPayload)
			lose := func() bool { return random.IntN(4) == 0 }
			for i := range 30 {
				[]*end{a, b}[random.IntN(2)].send(bytes.Repeat([]byte{byte(i)}, random.IntN(300)))
				if random.IntN(4) == 0 {
					a.Ping()
				}
				a.passTo(t, b, lose)
				b.passTo(t, a, lose)
			}
			// Once nothing more is lost, two pings from one end must mend both directions.
			for range 2 {
				a.Ping()
				for range 3 {
					a.passTo(t, b, never)
					b.passTo(t, a, never)
				}
			}
			same(t, a.got, b.sent)
			same(t, b.got, a.sent)
		})
	}
}

func TestASenderStaysWithinItsWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newEnd(t, 1<<20), newEnd(t, 1<<20)
		a.send(make([]byte, 3*windowBytes))
		size := 0
		for _, packet := range a.out.take() {
			size += len(packet) - packetHeader
		}
		same(t, size, windowBytes)

		a.Ping()
		for range 6 {
			a.passTo(t, b, never)
			b.passTo(t, a, never)
		}
		same(t, len(b.got) == 1 && len(b.got[0]) == 3*windowBytes, true)
	})
}

func TestAQuietPeerGetsNoNewWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newEnd(t, 1024), newEnd(t, 1024)
		a.Ping()
		a.passTo(t, b, never)
		same(t, b.AwaitRoom(t.Context()), nil)
		time.Sleep(quietAfter)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		same(t, b.AwaitRoom(ctx), context.DeadlineExceeded)

		a.Close()
		same(t, b.Receive(a.out.take()[0], nil), ErrStreamEnded)
		same(t, b.AwaitRoom(t.Context()), ErrStreamEnded)
	})
}

func TestAFrameBeyondTheLimitEndsTheStreamAtOnce(t *testing.T) {
	e := newEnd(t, 1024)
	err := e.Receive(binary.LittleEndian.AppendUint32(make([]byte, packetHeader), MaxRequestBytes+1), nil)
	same(t, err != nil && !errors.Is(err, ErrStreamEnded) && e.Ended(), true)
}

func FuzzPacket(f *testing.F) {
	f.Add(append(make([]byte, packetHeader), 4, 0, 0, 0, 1, 0, 0, 0), append(make([]byte, packetHeader), 9, 0))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		e, size := newEnd(t, 1024), 0
		e.send([]byte("unconfirmed"))
		for _, packet := range [][]byte{first, second} {
			if e.Receive(packet, func(r *Reader) { size += r.Size() }) != nil && !e.Ended() {
				t.Fatal("the stream goes on after an error")
			}
		}
		if size > len(first)+len(second) {
			t.Fatalf("%d bytes of frames came out", size)
		}
	})
}
