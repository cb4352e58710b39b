package daemon

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log/slog"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
)

const (
	anyPort      = "127.0.0.1:0"
	testPatience = 30 * time.Second
)

// A testDaemon is a daemon in the test's own process.
type testDaemon struct {
	*Daemon
	t    *testing.T
	log  *testLog
	stop func() error
}

// startDaemon runs a daemon on a graph file, unless that is "". It is in memory unless adjust gives it a folder.
func startDaemon(t *testing.T, file string, adjust ...func(*Options)) *testDaemon {
	t.Helper()
	log := &testLog{}
	o := testOptions(t, file, adjust...)
	o.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	d, err := Start(t.Context(), o)
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- d.Run(ctx) }()
	stop := sync.OnceValue(func() error { cancel(); return <-ended })
	t.Cleanup(func() {
		if check(t, stop()); t.Failed() {
			t.Logf("the daemon's log:\n%s", log)
		}
	})
	return &testDaemon{d, t, log, stop}
}

func testOptions(t *testing.T, file string, adjust ...func(*Options)) Options {
	o := Options{Listen: anyPort, HTTP: anyPort}
	if file != "" {
		o.GraphFile = writeTestFile(t, filepath.Join(t.TempDir(), "graph.yaml"), file)
	}
	for _, f := range adjust {
		f(&o)
	}
	o.Engine.InMemory = o.DataDir == ""
	return o
}

func writeTestFile(t *testing.T, path, text string) string {
	t.Helper()
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (d *testDaemon) reload(file string) error {
	writeTestFile(d.t, d.options.GraphFile, file)
	return d.Reload(d.t.Context())
}

// dial connects as any plain client would, with the token in the URL.
func (d *testDaemon) dial(token string, options ...nats.Option) (*nats.Conn, error) {
	url := d.NATSURL()
	if token != "" {
		url = strings.Replace(url, "://", "://"+token+"@", 1)
	}
	quiet := nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
	nc, err := nats.Connect(url, append([]nats.Option{nats.NoReconnect(), nats.Timeout(testPatience), quiet}, options...)...)
	if err == nil {
		d.t.Cleanup(nc.Close)
	}
	return nc, err
}

func (d *testDaemon) signIn(token string, options ...nats.Option) *nats.Conn {
	d.t.Helper()
	nc, err := d.dial(token, options...)
	check(d.t, err)
	return nc
}

// ask makes a plain NATS request, and demands the error code, or none for "".
func ask(t *testing.T, nc *nats.Conn, m *nats.Msg, code string) *nats.Msg {
	t.Helper()
	reply, err := nc.RequestMsg(m, testPatience)
	check(t, err)
	if got := reply.Header.Get(micro.ErrorCodeHeader); got != code {
		t.Fatalf("%s: got code %q and %.300s, want code %q", m.Subject, got, reply.Data, code)
	}
	return reply
}

func plain(subject, body string) *nats.Msg { return &nats.Msg{Subject: subject, Data: []byte(body)} }

// callHTTP makes a call such as "GET /v1/stats", demands the status, and returns the answer.
func callHTTP(t *testing.T, base, token, call, body string, status int) string {
	t.Helper()
	method, path, _ := strings.Cut(call, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, base+path, strings.NewReader(body))
	check(t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	check(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if check(t, err); response.StatusCode != status {
		t.Fatalf("%s: got %d %s, want %d", call, response.StatusCode, answer, status)
	}
	return string(answer)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func demandText(t *testing.T, got string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			t.Errorf("%q is missing from:\n%.2000s", text, got)
		}
	}
}

func demandError(t *testing.T, err error, texts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", texts)
	}
	demandText(t, err.Error(), texts...)
}

func waitUntil(t *testing.T, what string, holds func() bool) {
	t.Helper()
	deadline := time.After(testPatience)
	for poll := time.Tick(2 * time.Millisecond); !holds(); {
		select {
		case <-poll:
		case <-deadline:
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// writeCertificate writes a new self-signed pair for 127.0.0.1 into dir.
func writeCertificate(t *testing.T, dir string) (certFile, keyFile string, roots *x509.CertPool) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	roots = x509.NewCertPool()
	roots.AppendCertsFromPEM(certPEM)
	return writeTestFile(t, filepath.Join(dir, "cert.pem"), string(certPEM)),
		writeTestFile(t, filepath.Join(dir, "key.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))), roots
}

type testLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *testLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *testLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
