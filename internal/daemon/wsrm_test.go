package daemon

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"math/big"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/testbin"
)

// wsrmFiles is a folder of graph files, secrets and certificates.
type wsrmFiles struct {
	t   *testing.T
	dir string
}

func (f wsrmFiles) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f wsrmFiles) write(name, text string) string {
	path := filepath.Join(f.dir, name)
	f.check(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (f wsrmFiles) writePEM(name, kind string, der []byte) {
	f.write(name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
}

// gateway serves target over HTTPS to the holder of client.pem, and writes its own certificate to ca.pem.
func (f wsrmFiles) gateway(target string) string {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	f.check(err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	f.check(err)
	keyDER, err := x509.MarshalECPrivateKey(key)
	f.check(err)
	f.writePEM("client.pem", "CERTIFICATE", der)
	f.writePEM("client.key", "EC PRIVATE KEY", keyDER)
	client, err := x509.ParseCertificate(der)
	f.check(err)
	u, err := url.Parse(target)
	f.check(err)

	proxy := httputil.NewSingleHostReverseProxy(u)
	server := httptest.NewUnstartedServer(proxy)
	proxy.ErrorLog = log.New(io.Discard, "", 0) // either end gets killed
	server.Config.ErrorLog = proxy.ErrorLog
	server.TLS = &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool()}
	server.TLS.ClientCAs.AddCert(client)
	server.StartTLS()
	f.t.Cleanup(server.Close)
	f.writePEM("ca.pem", "CERTIFICATE", server.Certificate().Raw)
	return server.URL
}

func (f wsrmFiles) await(d *testbin.Daemon, what string, condition func(graph.Stats) bool, flags ...string) {
	f.t.Helper()
	deadline := time.Now().Add(time.Minute)
	for range time.Tick(20 * time.Millisecond) {
		var stats graph.Stats
		text := d.Run(append([]string{"stats", "--json"}, flags...)...)
		if f.check(json.Unmarshal([]byte(text), &stats)); condition(stats) {
			return
		}
		if time.Now().After(deadline) {
			f.t.Fatalf("it never happened that %s:\n%s", what, text)
		}
	}
}

func TestWSRMBetweenTwoDaemons(t *testing.T) {
	t.Parallel()
	f := wsrmFiles{t, t.TempDir()}
	const farGraph = `
queues: {orders: }
users:
  - {name: shop, token: shop-secret-token, publish: [orders]}
  - {name: root, token: root-secret-token, admin: true}
wsrm:
  destinations: [{path: /rm/orders, queue: orders, window: %d}]
`
	asRoot := []string{"--token-file", f.write("root", "root-secret-token")}
	farFile := f.write("far.yaml", fmt.Sprintf(farGraph, 2))
	far := testbin.Start(t, "-c", farFile)
	f.write("token", "wrong-secret-token\n")
	nearFile := f.write("near.yaml", `
queues: {packing: }
wsrm:
  sources:
    - queue: packing
      url: `+f.gateway(far.HTTP)+`/RM/Orders/
      action: urn:ship/put
      version: 1.0
      retry: {min: 20ms, max: 500ms}
      token: {file: token}
      tls: {ca: ca.pem, cert: client.pem, key: client.key}
`)
	near := testbin.Start(t, "-c", nearFile)
	var want string
	for i := range 20 {
		want += fmt.Sprintf("<m>%d</m>\n", i)
	}
	pub := near.Command("pub", "packing", "--lines")
	pub.Stdin = strings.NewReader(want)
	f.check(pub.Run())

	f.await(near, "the token is refused", func(s graph.Stats) bool {
		return strings.Contains(s.Selectors["wsrm.packing"].Consumer.Status.Trouble, "401")
	})
	if why := near.Run("why", "packing"); !strings.Contains(why, "check the source's credentials") {
		t.Errorf("why says: %s", why)
	}
	f.write("token", "shop-secret-token\n")
	near.Signal(syscall.SIGHUP)
	farHolds := func(count int64) {
		t.Helper()
		f.await(far, fmt.Sprint("one sequence has ", count, " unpaid"), func(s graph.Stats) bool {
			return s.Queues["orders"].Waiting == count && len(s.Producers) == 1
		}, asRoot...)
	}
	farHolds(2)
	far.Run(append([]string{"apply", f.write("far.yaml", fmt.Sprintf(farGraph, 5))}, asRoot...)...)
	farHolds(5)

	take := func(count string) string {
		return far.Run(append([]string{"sub", "orders", "--count", count}, asRoot...)...)
	}
	got := take("7")
	far.Restart()
	got += take("6")
	near.Restart("--log-level", "info") // without the file: the store has the section
	if got += take("7"); got != want {
		t.Errorf("arrived:\n%s", got)
	}
	f.await(near, "all is paid on one sequence", func(s graph.Stats) bool {
		q := s.Queues["packing"]
		return q.Waiting+q.Outstanding == 0 && s.Selectors["wsrm.packing"].Consumer.Status.Counts["sequences"] == 1
	})

	near.Run("apply", f.write("near.yaml", "queues: {packing: }"))
	f.await(near, "the source is gone", func(s graph.Stats) bool { return len(s.Selectors) == 0 })
	f.await(far, "its sequence is terminated", func(s graph.Stats) bool { return len(s.Producers) == 0 && s.Queues["orders"].Waiting == 0 }, asRoot...)

	near.Stop()
	f.check(filepath.WalkDir(near.DataDir, func(path string, entry os.DirEntry, err error) error {
		if data, _ := os.ReadFile(path); bytes.Contains(data, []byte("secret-token")) || bytes.Contains(data, []byte("PRIVATE KEY")) {
			t.Errorf("%s holds a secret", entry.Name())
		}
		return err
	}))
}

func TestWSRMEdgesThatAFileDropsAtTheStartAreRemoved(t *testing.T) {
	t.Parallel()
	f := wsrmFiles{t, t.TempDir()}
	const queues = "queues: {out: , in: , replies: }\n"
	d := testbin.Start(t, "-c", f.write("graph.yaml", queues))
	d.Run("apply", f.write("graph.yaml", queues+fmt.Sprintf(`
wsrm:
  destinations: [{path: /rm/in, queue: in, replies: true, callbacks: [%[1]s/rm/back]}]
  sources: [{queue: out, url: %[1]s/rm/in, action: "urn:ask", replies: replies, acks_to: %[1]s/rm/back}]
`, d.HTTP)))
	d.Run("pub", "out", "<question/>")
	var request struct {
		ReturnAddress string `json:"return_address"`
	}
	f.check(json.Unmarshal([]byte(d.Run("sub", "in", "--count", "1", "--json")), &request))
	d.Run("pub", request.ReturnAddress, "<answer/>")
	if got := d.Run("sub", "replies", "--count", "1"); got != "<answer/>\n" {
		t.Errorf("the reply is %q", got)
	}
	f.write("graph.yaml", queues)
	d.Restart()
	f.await(d, "nothing is left", func(s graph.Stats) bool { return len(s.Selectors)+len(s.Producers) == 0 && len(s.Queues) == 4 })
}
