package apitest

import (
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy stands between clients and a NATS server on the loopback interface.
type Proxy struct {
	URL string
	// Up and Down are the directions to and from the server.
	Up, Down Valve

	mu    sync.Mutex
	conns []net.Conn
}

// A Valve loses what passes while it is shut. Cut the connection afterwards.
type Valve struct {
	Shut atomic.Bool
	Lost atomic.Int64 // bytes
}

// NewProxy starts a proxy to the rig's server, which stops with the test.
func NewProxy(t testing.TB, r *Rig) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{URL: "nats://" + listener.Addr().String()}
	var accepting, copying sync.WaitGroup
	accepting.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", strings.TrimPrefix(r.URL, "nats://"))
			if err != nil {
				near.Close()
				continue
			}
			p.mu.Lock()
			p.conns = append(p.conns, near, far)
			p.mu.Unlock()
			copying.Go(func() { p.Up.pass(far, near) })
			copying.Go(func() { p.Down.pass(near, far) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		p.Cut()
		copying.Wait()
	})
	return p
}

func (v *Valve) pass(to, from net.Conn) {
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for broken := false; ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if broken = broken || v.Shut.Load(); broken {
			v.Lost.Add(int64(n))
		} else if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

// Cut closes every connection, and opens the valves for the next ones.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		conn.Close()
	}
	p.conns = nil
	p.Up.Shut.Store(false)
	p.Down.Shut.Store(false)
}
