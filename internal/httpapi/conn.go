package httpapi

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/textproto"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/internal/wire"
)

// refusalSlots is how many connections past the limit are kept just long enough to be told so.
const refusalSlots = 64

// A listener counts its connections, and puts TLS on them.
type listener struct {
	net.Listener
	tls      *tls.Config
	most     int64
	patience time.Duration
	open     atomic.Int64
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		open := l.open.Add(1)
		c := &conn{Conn: raw, listener: l, surplus: open > l.most}
		if open > l.most+refusalSlots {
			_ = c.Close()
			continue
		}
		if l.tls != nil {
			c.Conn = tls.Server(raw, l.tls)
		}
		return c, nil
	}
}

// A conn drops a client that stops reading, and notes how its requests spell
// their message headers, which net/http forgets.
type conn struct {
	net.Conn
	listener  *listener
	surplus   bool
	closeOnce sync.Once
	spellings spellings
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.spellings.scan(p[:n])
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		_, _ = io.WriteString(plain.Conn, "HTTP/1.0 400 Bad Request\r\n\r\nThis port speaks TLS: use https://\n")
	}
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	const chunk = 64 << 10
	for written := 0; ; {
		_ = c.SetWriteDeadline(time.Now().Add(c.listener.patience)) // the write reports a closed connection
		n, err := c.Conn.Write(p[written:min(len(p), written+chunk)])
		if written += n; err != nil || written == len(p) {
			return written, err
		}
	}
}

// CloseWrite lets net/http deliver a refusal to a client that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

func (c *conn) Close() error {
	c.closeOnce.Do(func() { c.listener.open.Add(-1) })
	return c.Conn.Close()
}

// spellings collects the names of Qengine-Header-* lines from a connection's
// bytes. It only ever decides the case of a name that net/http has parsed.
type spellings struct {
	mu    sync.Mutex
	name  []byte // the current line, up to its colon
	past  bool   // the current line is of no more interest
	count int
	seen  map[string][]string // by canonical name, in order
}

const (
	longestSpelling = 256
	mostSpellings   = 256
)

func (s *spellings) scan(data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(data) > 0 {
		line, rest, ended := bytes.Cut(data, []byte("\n"))
		if !s.past {
			name, _, complete := bytes.Cut(line[:min(len(line), longestSpelling)], []byte(":"))
			s.name = append(s.name, name...)
			if complete {
				s.note()
			}
			s.past = complete || len(s.name) >= longestSpelling
		}
		if data = rest; ended {
			s.name, s.past = s.name[:0], false
		}
	}
}

func (s *spellings) note() {
	if s.count == mostSpellings || len(s.name) <= len(wire.HTTPHeaderPrefix) || !bytes.EqualFold(s.name[:len(wire.HTTPHeaderPrefix)], []byte(wire.HTTPHeaderPrefix)) {
		return
	}
	if s.seen == nil {
		s.seen = map[string][]string{}
	}
	name := string(s.name)
	key := textproto.CanonicalMIMEHeaderKey(name)
	s.seen[key] = append(s.seen[key], name)
	s.count++
}

// take returns what has been seen since the last call.
func (s *spellings) take() map[string][]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := s.seen
	s.seen, s.count = nil, 0
	return seen
}
