//go:build unix

package daemon

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/internal/wire"
)

func statsOf(t *testing.T, d *testbin.Daemon) (stats graph.Stats) {
	t.Helper()
	check(t, json.Unmarshal([]byte(callHTTP(t, d.HTTP, "", "GET /v1/stats", "", 200)), &stats))
	return stats
}

func TestTheOrdersExampleKeepsLinesInOrderThroughAKill(t *testing.T) {
	d := testbin.Start(t, "-c", filepath.Join(testenv.Root(t), "examples", "orders.yaml"))
	const count = 5000
	var lines strings.Builder
	for i := range count {
		fmt.Fprintf(&lines, "{ line %d\n", i)
	}
	pub := d.Command("pub", "orders", "--lines")
	pub.Stdin = strings.NewReader(lines.String())
	check(t, pub.Run())
	d.Restart()
	if got := d.Run("sub", "shipping", "--count", fmt.Sprint(count)); got != lines.String() {
		t.Errorf("got %d bytes that start with %.80q", len(got), got)
	}
	for name, s := range statsOf(t, d).Selectors {
		if onTheWay := name == "check" || name == "pack" || name == "ship"; s.FilterErrors != 0 || s.Copied != 0 || onTheWay != (s.Paid == count) {
			t.Errorf("%s: %+v", name, s)
		}
	}
	demandText(t, callHTTP(t, d.HTTP, "", "GET /v1/audit", "", 200), `"balanced":true`)
}

func TestTheOrdersExampleRoutesAsItsCommentsSay(t *testing.T) {
	d := startDaemon(t, "", func(o *Options) { o.GraphFile = filepath.Join(testenv.Root(t), "examples", "orders.yaml") })
	callHTTP(t, d.HTTPURL(), "", "POST /v1/queues/orders/batch", `{"messages": [
		{"address": "orders.eu", "headers": {"Region": ["eu"]}}, {"address": "refunds.eu"},
		{"address": "unknown", "return_address": "customers"}, {"address": "unknown"}]}`, 201)
	for _, name := range []string{"shipping", "audit", "refunds", "customers", "strays"} {
		waitUntil(t, name+" has one message", func() bool {
			stats, err := d.engine.Stats(t.Context())
			return err == nil && stats.Queues[name].Waiting == 1
		})
	}
}

func TestAnHTTPConsumerSurvivesAKillAndADrain(t *testing.T) {
	d := testbin.Start(t)
	var consumer wire.ConsumerReply
	check(t, json.Unmarshal([]byte(callHTTP(t, d.HTTP, "", "POST /v1/queues/jobs/consumers", `{"declare": {"backoff": 0}}`, 201)), &consumer))
	path := "/v1/consumers/" + consumer.ID
	for _, end := range []func(){d.Kill, d.Stop} {
		callHTTP(t, d.HTTP, "", "POST /v1/queues/jobs/messages", "a", 201)
		var got wire.Deliveries
		check(t, json.Unmarshal([]byte(callHTTP(t, d.HTTP, "", "GET "+path+"/deliveries?wait=30s", "", 200)), &got))
		if len(got.Deliveries) != 1 {
			t.Fatalf("got %+v", got)
		}
		end()
		d.Restart()
		callHTTP(t, d.HTTP, "", "POST "+path+"/ack", `{"tags": ["`+got.Deliveries[0].Tag.String()+`"]}`, 204)
	}
	if jobs := statsOf(t, d).Queues["jobs"]; jobs.Processed != 2 || jobs.Waiting+jobs.Outstanding != 0 {
		t.Errorf("got %+v", jobs)
	}
}

func TestSIGHUPAppliesAGoodFileAndIgnoresABadOne(t *testing.T) {
	file := writeTestFile(t, filepath.Join(t.TempDir(), "graph.yaml"), "queues: {first: }")
	d := testbin.Start(t, "-c", file, "--memory", "--log-format", "json")
	writeTestFile(t, file, "queues:\n  second:\n  third: {ttl: 5}")
	d.Signal(syscall.SIGHUP)
	d.AwaitOutput(`"level":"ERROR","msg":"not reloaded","error":"` + file + ":3: ttl")
	callHTTP(t, d.HTTP, "", "GET /v1/queues/first", "", 200)
	callHTTP(t, d.HTTP, "", "GET /v1/queues/second", "", 404)

	writeTestFile(t, file, "queues: {second: }")
	d.Signal(syscall.SIGHUP)
	d.AwaitOutput(`"queues":{"created":1,"updated":0,"removed":1}`)
	callHTTP(t, d.HTTP, "", "GET /v1/queues/second", "", 200)
}

func TestSIGTERMLetsARunningPublishFinish(t *testing.T) {
	d := testbin.Start(t)
	callHTTP(t, d.HTTP, "", "PUT /v1/queues/jobs", "", 200)
	c, err := net.Dial("tcp", strings.TrimPrefix(d.HTTP, "http://"))
	check(t, err)
	defer c.Close()
	answers := bufio.NewReader(c)
	exchange := func(text string, status int) {
		t.Helper()
		_, err := fmt.Fprint(c, text)
		check(t, err)
		response, err := http.ReadResponse(answers, nil)
		check(t, err)
		if check(t, response.Body.Close()); response.StatusCode != status {
			t.Fatalf("got %d, want %d", response.StatusCode, status)
		}
	}
	exchange("POST /v1/queues/jobs/messages HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n", 100)
	d.Signal(syscall.SIGTERM)
	d.AwaitOutput("draining")
	exchange("late", 201)
	d.AwaitOutput("msg=stopped")
	d.Restart()
	if jobs := statsOf(t, d).Queues["jobs"]; jobs.Waiting != 1 {
		t.Errorf("got %+v", jobs)
	}
}

// serveIn starts qengine serve in a new folder, through a shell that first runs setup.
// It returns the greeting, and the wait for the log and the exit.
func serveIn(t *testing.T, setup string) (dir, greeting string, wait func() (string, error)) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*testPatience)
	cmd := exec.CommandContext(ctx, "sh", "-c", setup+` && exec "$0" "$@"`, testbin.Path(t), "serve", "--listen", anyPort, "--http", anyPort)
	log := &testLog{}
	cmd.Dir, cmd.Stderr = t.TempDir(), log
	stdout, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { cancel(); _ = cmd.Wait() })
	for lines := bufio.NewScanner(stdout); !strings.Contains(greeting, "qengine sub") && lines.Scan(); {
		greeting += lines.Text() + "\n"
	}
	return cmd.Dir, greeting, func() (string, error) { err := cmd.Wait(); return log.String(), err }
}

func TestTheGreetingSaysWhereAndItsCommandsWork(t *testing.T) {
	dir, greeting, _ := serveIn(t, "true")
	data := filepath.Join(dir, "qengine-data")
	_, err := os.Stat(data)
	check(t, err)
	demandText(t, greeting, data, "nats://127.0.0.1:", "http://127.0.0.1:")
	_, commands, _ := strings.Cut(greeting, "terminal:\n")
	if !strings.Contains(commands, "export QENGINE_URL=nats://127.0.0.1:") {
		t.Fatalf("the commands would not reach this daemon:\n%s", greeting)
	}
	try := exec.CommandContext(t.Context(), "sh", "-ec", commands)
	try.Env = append(os.Environ(), "PATH="+filepath.Dir(testbin.Path(t))+":"+os.Getenv("PATH"))
	if output, err := try.CombinedOutput(); err != nil || !strings.Contains(string(output), "hello\n") {
		t.Errorf("got %v and\n%s", err, output)
	}
}

func TestAFailingStoreEndsTheDaemonWithAClearError(t *testing.T) {
	dir, greeting, wait := serveIn(t, "ulimit -f 2048") // writes fail once a file has 1 or 2 MiB
	_, base, _ := strings.Cut(greeting, "HTTP   ")
	base, _, _ = strings.Cut(base, "\n")
	callHTTP(t, base, "", "PUT /v1/queues/jobs", "", 200)
	confirmed := 0
	for ; confirmed < 1000; confirmed++ {
		response, err := http.Post(base+"/v1/queues/jobs/messages", "", strings.NewReader(strings.Repeat("x", 100<<10)))
		check(t, err)
		if check(t, response.Body.Close()); response.StatusCode != http.StatusCreated {
			break
		}
	}
	log, err := wait()
	demandError(t, err, "exit status 1")
	demandText(t, log, "qengine: the engine has stopped", "file too large")

	d := startDaemon(t, "", func(o *Options) { o.DataDir = filepath.Join(dir, DefaultDataDir) })
	stats, err := d.engine.Stats(t.Context())
	if check(t, err); stats.Queues["jobs"].Waiting < int64(confirmed) {
		t.Errorf("%d messages were confirmed and %d kept", confirmed, stats.Queues["jobs"].Waiting)
	}
}

func TestServeJoinsWithAnNKeyOverTLS(t *testing.T) {
	dir := t.TempDir()
	certFile, keyFile, _ := writeCertificate(t, dir)
	tlsConfig, err := server.GenTLSConfig(&server.TLSConfigOpts{CertFile: certFile, KeyFile: keyFile})
	check(t, err)
	key, err := nkeys.CreateUser()
	check(t, err)
	public, _ := key.PublicKey()
	seed, _ := key.Seed()
	system := startOtherNATS(t, server.Options{TLSConfig: tlsConfig, TLSTimeout: 30, AuthTimeout: 30, Nkeys: []*server.NkeyUser{{Nkey: public}}})
	signIn := []string{"--nkey", writeTestFile(t, filepath.Join(dir, "seed"), string(seed)), "--tls-ca", certFile}

	d := testbin.Start(t, append(signIn, "--memory", "--join", system.ClientURL(), "--name", "billing")...)
	d.Run(append(signIn, "--engine", "billing", "queue", "declare", "jobs")...)
	callHTTP(t, d.HTTP, "", "GET /v1/queues/jobs", "", 200)
}

func TestServeJoinsWithACredentialsFile(t *testing.T) {
	newKey := func(create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
		key, err := create()
		check(t, err)
		public, err := key.PublicKey()
		check(t, err)
		return key, public
	}
	operator, operatorID := newKey(nkeys.CreateOperator)
	account, accountID := newKey(nkeys.CreateAccount)
	user, userID := newKey(nkeys.CreateUser)
	accountJWT, err := jwt.NewAccountClaims(accountID).Encode(operator)
	check(t, err)
	userJWT, err := jwt.NewUserClaims(userID).Encode(account)
	check(t, err)
	seed, _ := user.Seed()
	credentials, err := jwt.FormatUserConfig(userJWT, seed)
	check(t, err)
	resolver := &server.MemAccResolver{}
	check(t, resolver.Store(accountID, accountJWT))
	system := startOtherNATS(t, server.Options{TrustedKeys: []string{operatorID}, AccountResolver: resolver, AuthTimeout: 30})
	file := writeTestFile(t, filepath.Join(t.TempDir(), "engine.creds"), string(credentials))

	d := testbin.Start(t, "--memory", "--join", system.ClientURL(), "--creds", file)
	d.Run("--creds", file, "queue", "declare", "jobs")
	callHTTP(t, d.HTTP, "", "GET /v1/queues/jobs", "", 200)
}

func TestServeRefusesFlagsThatCannotBeMeant(t *testing.T) {
	binary := testbin.Path(t)
	for args, fix := range map[string]string{
		"graph.yaml":               "-c graph.yaml",
		"--memory --data d":        "keep one",
		"--memory --max-body 1GiB": "32MiB",
		"--memory --token t":       "--join",
		"--memory --config=":       "--config is empty",
	} {
		ctx, cancel := context.WithTimeout(t.Context(), testPatience)
		output, err := exec.CommandContext(ctx, binary, append([]string{"serve", "--listen", anyPort, "--http", anyPort}, strings.Fields(args)...)...).CombinedOutput()
		cancel()
		demandError(t, err, "exit status 2")
		demandText(t, string(output), fix)
	}
}
