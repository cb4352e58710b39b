package daemon

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

func TestAFailedStartSaysHowToFixItAndHoldsNothing(t *testing.T) {
	taken, err := net.Listen("tcp", anyPort)
	check(t, err)
	defer taken.Close()
	busy, locked, free := taken.Addr().String(), t.TempDir(), t.TempDir()
	startDaemon(t, "", func(o *Options) { o.DataDir = locked })
	for _, c := range []struct {
		adjust func(*Options)
		texts  []string
	}{
		{func(o *Options) { o.HTTP = busy }, []string{busy + " is already in use", "--http HOST:PORT"}},
		{func(o *Options) { o.Listen = busy }, []string{busy + " is already in use", "--listen HOST:PORT", "--join"}},
		{func(o *Options) { o.DataDir = locked }, []string{locked, "another qengine", "--data"}},
		{func(o *Options) { o.HTTP = "4280" }, []string{"--http", "HOST:PORT"}},
		{func(o *Options) { o.Name = "a.b" }, []string{"--name"}},
		{func(o *Options) { o.TLSCert = "cert.pem" }, []string{"give both"}},
		{func(o *Options) { o.GraphFile += ".missing" }, []string{"graph.yaml.missing"}},
	} {
		_, err := Start(t.Context(), testOptions(t, "queues: {jobs: }", func(o *Options) { o.DataDir = free }, c.adjust))
		demandError(t, err, c.texts...)
	}
	d := startDaemon(t, "", func(o *Options) { o.DataDir = free })
	callHTTP(t, d.HTTPURL(), "", "GET /v1/queues/jobs", "", 404)
}

func TestListeningBeyondLoopbackNeedsUsersOrInsecure(t *testing.T) {
	exposure := func(o Options, users ...access.User) error {
		d := &Daemon{options: o.withDefaults()}
		check(t, d.resolveAddresses())
		return d.checkExposure(users)
	}
	for _, o := range []Options{{HTTP: ":0"}, {HTTP: "[::]:0"}, {Listen: "0.0.0.0:0"}} {
		demandError(t, exposure(o), "--insecure", "add users")
		check(t, exposure(o, access.User{Name: "ann"}))
		o.Insecure = true
		check(t, exposure(o))
	}
	check(t, exposure(Options{}))
	check(t, exposure(Options{HTTP: "[::1]:0"}))

	// The same rule guards a start, and a later file that drops the users.
	d := startDaemon(t, usersFile)
	d.addresses[0].TCPAddr = &net.TCPAddr{}
	demandError(t, d.reload("queues: {}"), "--insecure")
	callHTTP(t, d.HTTPURL(), "", "GET /v1/stats", "", 401)
}

func TestAMessageAtEveryLimitIsBouncedAndDeliveredOverNATS(t *testing.T) {
	const limit = 2 << 20
	d := startDaemon(t, "queues: {picky: {unmatched: reject}, failed: }\nselectors: [{name: s, from: picky, when: dead-letter, bounce: failed}]",
		func(o *Options) { o.Engine.MaxBodyBytes, o.Name = limit, "billing" })
	nc := d.signIn("")
	m := plain("billing.pub.picky", strings.Repeat("x", limit))
	m.Header = nats.Header{"H": {strings.Repeat("h", queue.MaxHeaderBytes-1)}, queue.HeaderAddress: {strings.Repeat("a", queue.MaxAddressBytes)}}
	demandText(t, string(ask(t, nc, m, "").Data), "diverted")
	ask(t, nc, plain("billing.pub.picky", strings.Repeat("x", limit+1)), "413")
	if got := ask(t, nc, plain("billing.next."+attachOverNATS(t, nc, "billing", "failed"), `{"wait": "30s"}`), ""); len(got.Data) != limit {
		t.Errorf("got %d bytes", len(got.Data))
	}
}

func TestTLSIsOnEveryListenerAndCanBeRenewed(t *testing.T) {
	dir := t.TempDir()
	certFile, keyFile, roots := writeCertificate(t, dir)
	d := startDaemon(t, "queues: {jobs: }", func(o *Options) { o.TLSCert, o.TLSKey = certFile, keyFile })
	reach := func(roots *x509.CertPool) {
		t.Helper()
		config := &tls.Config{RootCAs: roots}
		ask(t, d.signIn("", nats.Secure(config)), plain("qengine.pub.jobs", "a"), "")
		client := http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
		response, err := client.Post(d.HTTPURL()+"/v1/queues/jobs/messages", "", strings.NewReader("b"))
		check(t, err)
		if check(t, response.Body.Close()); response.StatusCode != http.StatusCreated {
			t.Errorf("got %d", response.StatusCode)
		}
	}
	reach(roots)
	demandText(t, callHTTP(t, strings.Replace(d.HTTPURL(), "https", "http", 1), "", "GET /v1/stats", "", 400), "https://")
	if heard := speak(t, d.NATSURL(), "CONNECT {}\r\nPING\r\n"); strings.Contains(heard, "PONG") {
		t.Errorf("NATS answered without TLS: %s", heard)
	}

	writeTestFile(t, keyFile, "half written")
	demandError(t, d.Reload(t.Context()), "--tls-key")
	reach(roots)
	_, _, renewed := writeCertificate(t, dir)
	check(t, d.Reload(t.Context()))
	reach(renewed)
}

// speak sends text to the NATS port, and returns all that comes until the server hangs up.
func speak(t *testing.T, url, text string) string {
	t.Helper()
	_, address, _ := strings.Cut(url, "://")
	c, err := net.Dial("tcp", address)
	check(t, err)
	defer c.Close()
	check(t, c.SetDeadline(time.Now().Add(testPatience)))
	_, err = io.WriteString(c, text)
	check(t, err)
	heard, err := io.ReadAll(c)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		t.Fatalf("the server did not hang up after %q", text)
	}
	return string(heard)
}

func TestAWebPageCannotSpeakToTheNATSPort(t *testing.T) {
	d := startDaemon(t, "queues: {jobs: }")
	heard := speak(t, d.NATSURL(), "POST / HTTP/1.1\r\nHost: localhost\r\n\r\nCONNECT {}\r\nPUB qengine.pub.jobs 1\r\nx\r\nPING\r\n")
	if strings.Contains(heard, "PONG") {
		t.Errorf("the server read the request's body: %s", heard)
	}
}

func TestNATSConnectionsAreBounded(t *testing.T) {
	d := startDaemon(t, "", func(o *Options) { o.MaxConnections = 3 })
	d.signIn("") // the engine has one of the three
	d.signIn("")
	if _, err := d.dial(""); err == nil {
		t.Error("a fourth connection was admitted")
	}
}

func TestADaemonEndsWithTheErrorOfItsEngine(t *testing.T) {
	d, err := Start(t.Context(), testOptions(t, ""))
	check(t, err)
	check(t, d.engine.Close())
	if err := d.Run(context.Background()); !errors.Is(err, queue.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func startOtherNATS(t *testing.T, o server.Options) *server.Server {
	t.Helper()
	o.Host, o.NoSigs, o.NoLog = "127.0.0.1", true, true
	if o.Port == 0 {
		o.Port = server.RANDOM_PORT
	}
	s, err := server.NewServer(&o)
	check(t, err)
	s.Start()
	t.Cleanup(s.Shutdown)
	if !s.ReadyForConnections(testPatience) {
		t.Fatal("the NATS server did not start")
	}
	return s
}

func TestAJoinedDaemonKnowsUsersByAHeaderAndOutlivesAnOutage(t *testing.T) {
	system := startOtherNATS(t, server.Options{Authorization: "system-secret"})
	port := system.Addr().(*net.TCPAddr).Port
	withToken := func(token string) func(*Options) {
		return func(o *Options) { o.Join = strings.Replace(system.ClientURL(), "://", "://"+token+"@", 1) }
	}
	_, err := Start(t.Context(), testOptions(t, "", withToken("wrong-secret")))
	if demandError(t, err, "refused", "--creds"); strings.Contains(err.Error(), "secret") {
		t.Errorf("the error shows the token: %v", err)
	}

	d := startDaemon(t, usersFile, withToken("system-secret"))
	publishes := func() {
		t.Helper()
		nc := d.signIn("system-secret")
		ask(t, nc, plain("qengine.pub.orders", "a"), "401")
		shop := nats.Header{wire.HeaderToken: {"shop-secret"}}
		ask(t, nc, &nats.Msg{Subject: "qengine.pub.orders", Header: shop}, "")
		ask(t, nc, &nats.Msg{Subject: "qengine.pub.payroll", Header: shop}, "403")
	}
	publishes()
	waitUntil(t, "a second engine of that name is refused", func() bool {
		twin, err := Start(t.Context(), testOptions(t, "", withToken("system-secret")))
		if err == nil { // on a busy machine the first may answer too late
			check(t, twin.stop())
		}
		return err != nil && strings.Contains(err.Error(), "--name")
	})
	system.Shutdown()
	system.WaitForShutdown()
	waitUntil(t, "it is not ready", func() bool { return d.service.Ready() != nil })
	demandText(t, callHTTP(t, d.HTTPURL(), "ops-secret", "GET /readyz", "", 503), "is down")
	if reason := callHTTP(t, d.HTTPURL(), "", "GET /readyz", "", 503); strings.Contains(reason, "nats://") {
		t.Errorf("a stranger is told %s", reason)
	}
	system = startOtherNATS(t, server.Options{Authorization: "system-secret", Port: port})
	probe := d.signIn("system-secret")
	waitUntil(t, "it answers again", func() bool { _, err := probe.Request("qengine.info", nil, time.Second); return err == nil })
	publishes()
	peeked := callHTTP(t, d.HTTPURL(), "ops-secret", "GET /v1/queues/orders/messages", "", 200)
	if shown := d.log.String() + d.NATSURL() + peeked; strings.Contains(shown, "-secret") {
		t.Errorf("a token shows in %s", shown)
	}
}
