package clustertest

import (
	"bufio"
	"bytes"
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
)

// A network carries the nodes' connections, and can swallow all that one node sends and is sent.
type network struct {
	mu         sync.Mutex
	isolated   *Node
	isolatedID []byte
	// broken has the connections that have lost bytes, and so must not go on.
	broken []net.Conn
}

// Isolate cuts a node off from the others in both directions, silently. It needs a cluster without TLS.
func (c *Cluster) Isolate(n *Node) {
	c.t.Helper()
	var identity struct{ ID string }
	data, err := os.ReadFile(filepath.Join(n.Dir, "cluster.json"))
	if err == nil {
		err = json.Unmarshal(data, &identity)
	}
	if err != nil {
		c.t.Fatal(err)
	}
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.network.isolated, c.network.isolatedID = n, []byte(`"from":"`+identity.ID+`"`)
}

// Heal undoes Isolate.
func (c *Cluster) Heal() {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	for _, conn := range c.network.broken {
		_ = conn.Close() // it may be closed already
	}
	c.network.isolated, c.network.broken = nil, nil
}

// proxy returns an address that leads to n.
func (w *network) proxy(t testing.TB, n *Node) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	go func(target string) {
		for {
			caller, err := l.Accept()
			if err != nil {
				return
			}
			go w.carry(caller, n, target)
		}
	}(n.Listen)
	return l.Addr().String()
}

func (w *network) carry(caller net.Conn, n *Node, target string) {
	defer caller.Close()
	callee, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer callee.Close()
	// A connection's first bytes say who calls.
	fromCaller := bufio.NewReader(caller)
	if _, err := fromCaller.Peek(1); err != nil {
		return
	}
	greeting, _ := fromCaller.Peek(fromCaller.Buffered())
	greeting = bytes.Clone(greeting)
	pass := func(from *bufio.Reader, to net.Conn) {
		defer to.Close()
		buffer := make([]byte, 64<<10)
		for lost := false; ; {
			count, err := from.Read(buffer)
			if lost = lost || w.swallows(n, greeting, caller); err != nil {
				return
			}
			if !lost {
				if _, err := to.Write(buffer[:count]); err != nil {
					return
				}
			}
		}
	}
	go pass(bufio.NewReader(callee), caller)
	pass(fromCaller, callee)
}

func (w *network) swallows(to *Node, greeting []byte, conn net.Conn) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isolated == nil || to != w.isolated && !bytes.Contains(greeting, w.isolatedID) {
		return false
	}
	w.broken = append(w.broken, conn)
	return true
}
