package cluster_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cluster/clustertest"
	"github.com/queuegraph/qengine/internal/testgsoap"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// expect makes an HTTP call, again after each 503 as a client would, and checks its status.
func expect(t *testing.T, n *clustertest.Node, want int, method, path, body string, header ...string) (answer string) {
	t.Helper()
	var status int
	clustertest.Await(t, "an answer to "+path, func() error {
		if status, answer = n.Call(method, path, body, header...); status == http.StatusServiceUnavailable {
			return errors.New(answer)
		}
		return nil
	})
	if status != want {
		t.Fatalf("%s %s on node %s: got %d %s, want %d", method, path, n.Name, status, answer, want)
	}
	return answer
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &v))
	return v
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

func stats(t *testing.T, n *clustertest.Node) graph.Stats {
	t.Helper()
	return decode[graph.Stats](t, expect(t, n, http.StatusOK, http.MethodGet, "/v1/stats", ""))
}

// dial connects to one node's NATS server, and no other.
func dial(t *testing.T, url, token string) *nats.Conn {
	t.Helper()
	nc, err := nats.Connect(url, nats.Token(token), nats.NoReconnect(), nats.Timeout(clustertest.Patience))
	must(t, err)
	t.Cleanup(nc.Close)
	return nc
}

// request asks again while there is no leader.
func request(t *testing.T, nc *nats.Conn, subject, body string) (reply *nats.Msg) {
	t.Helper()
	clustertest.Await(t, "an answer on "+subject, func() (err error) {
		if reply, err = nc.Request(subject, []byte(body), clustertest.Patience/10); err == nil && wire.EngineGone(wire.ReplyError(reply)) {
			return wire.ReplyError(reply)
		}
		return err
	})
	return reply
}

const guardedGraph = `
queues:
  orders: {dedupe_window: 1h, ack_wait: 1h}
  packing: {ack_wait: 1h}
  notes:
  later:
  inbox:
  outbox:
selectors:
  - {name: pack, from: orders, move: packing}
nats:
  in: [{subject: "shop.>", queue: inbox}]
  out: [{queue: outbox, subject: news}]
users:
  - {name: root, token: root-0123456789abcdef, admin: true}
  - {name: shop, token: shop-0123456789abcdef, publish: [notes, inbox], consume: [outbox]}
`

const rootToken, shopToken, newToken = "root-0123456789abcdef", "shop-0123456789abcdef", "late-0123456789abcdef"

func TestAnyNodeTakesAnyCallAndEverythingOutlivesTheLeader(t *testing.T) {
	t.Parallel()
	c := clustertest.New(t, append(clustertest.TLSArgs(t), "-c", graphFile(t, guardedGraph))...)
	c.Token = rootToken
	c.StartAll()
	leader := c.Leader()
	follower := c.Others(leader)[0]

	anyCall := func(n *clustertest.Node, tokens ...string) {
		t.Helper()
		expect(t, n, http.StatusUnauthorized, http.MethodGet, "/v1/stats", "", "Authorization", "Bearer wrong")
		expect(t, n, http.StatusForbidden, http.MethodGet, "/v1/cluster", "", "Authorization", "Bearer "+shopToken)
		id := decode[queue.Receipt](t, expect(t, n, http.StatusCreated, http.MethodPost, "/v1/queues/notes/messages", "hi", "Qengine-Header-mIxed", "Case")).ID
		contains(t, expect(t, n, http.StatusOK, http.MethodGet, "/v1/queues/notes/messages?id="+id, ""), `"mIxed":["Case"]`)
		if _, err := nats.Connect(n.URL, nats.Token("wrong")); !errors.Is(err, nats.ErrAuthorization) {
			t.Fatalf("node %s met a wrong token with %v", n.Name, err)
		}
		for _, token := range tokens {
			nc := dial(t, n.URL, token)
			contains(t, string(request(t, nc, "qengine.pub.notes", "hi").Data), `"stored"`)
			contains(t, string(request(t, nc, "qengine.pub.orders", "hi").Data), `"forbidden"`)
			contains(t, string(request(t, nc, "qengine.cluster.status", "").Data), `"forbidden"`)
			contains(t, string(request(t, nc, "shop.new", "hi").Data), `"stored"`)
			nc.Close()
		}
		nc := dial(t, n.URL, shopToken)
		defer nc.Close()
		news, err := nc.SubscribeSync("news")
		must(t, err)
		request(t, nc, "qengine.info", "") // by when the leader's server knows of the subscription
		expect(t, n, http.StatusCreated, http.MethodPost, "/v1/queues/outbox/messages", "extra")
		_, err = news.NextMsg(clustertest.Patience)
		must(t, err)
	}
	for _, n := range c.Nodes {
		anyCall(n, shopToken)
		scrape := expect(t, n, http.StatusOK, http.MethodGet, "/metrics", "")
		if strings.Contains(scrape, "qengine_cluster_leader 1\n") != strings.Contains(scrape, "qengine_held_messages") {
			t.Fatalf("the leader alone must show the engine's metrics, and node %s has:\n%s", n.Name, scrape)
		}
	}

	c.Run("--server", follower.URL, "apply", graphFile(t, guardedGraph+"  - {name: late, token: "+newToken+", publish: [notes, inbox]}\n"))
	anyCall(follower, newToken)
	expect(t, follower, http.StatusCreated, http.MethodPost, "/v1/queues/orders/messages", "lent", queue.HeaderID, "order-1")
	expect(t, follower, http.StatusCreated, http.MethodPost, "/v1/queues/later/messages", "not yet", queue.HeaderDelay, "1h")
	consumer := "/v1/consumers/" + decode[struct{ ID string }](t, expect(t, follower, http.StatusCreated, http.MethodPost, "/v1/queues/packing/consumers", `{"name": "packer"}`)).ID
	contains(t, expect(t, follower, http.StatusOK, http.MethodGet, consumer+"/deliveries?wait=20s", ""), "order-1")
	c.Run("pub", "later", "due", "--delay", "1s")

	leader.Kill()
	survivors := c.Others(leader)
	c.Leader(survivors...)
	for _, n := range survivors {
		anyCall(n, shopToken, newToken)
	}
	contains(t, expect(t, follower, http.StatusCreated, http.MethodPost, "/v1/queues/orders/messages", "again", queue.HeaderID, "order-1"), "duplicate")
	if s := stats(t, follower); s.Selectors["pack"].Outstanding != 1 || s.Selectors["packer"].Consumer == nil {
		t.Fatalf("the loan or the named consumer is gone: %+v", s.Selectors)
	}
	contains(t, expect(t, follower, http.StatusOK, http.MethodGet, consumer+"/deliveries?wait=20s", ""), "order-1")
	if got := c.Run("sub", "later", "--count", "1") + c.Run("sub", "later", "--idle", "100ms"); got != "due\n" {
		t.Fatalf("of two delayed messages one is due, and got %q", got)
	}

	// Its file is the one that the cluster started with, and must not undo the apply.
	c.StartAll()
	anyCall(leader, newToken)
}

func TestAPublishWithAnIDThatIsLostInAnElectionIsStoredByItsRetry(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, "-c", graphFile(t, "queues: {jobs: {dedupe_window: 1h}}"))
	leader := c.Leader()
	publish := func(body string) (int, string) {
		return leader.Call(http.MethodPost, "/v1/queues/jobs/messages", body, queue.HeaderID, "job-1")
	}
	c.Isolate(leader)
	if status, answer := publish("lost"); status != http.StatusServiceUnavailable {
		t.Fatalf("a leader without a majority answered %d %s", status, answer)
	}
	c.Leader(c.Others(leader)...)

	// Alone, it refuses every kind of call, and says why.
	status, answer := publish("refused")
	contains(t, fmt.Sprint(status, answer), "503", "majority")
	status, answer = leader.Call(http.MethodGet, "/readyz", "")
	contains(t, fmt.Sprint(status, answer), "503", "majority")
	nc := dial(t, leader.URL, "")
	clustertest.Await(t, "the 503 of NATS", func() error {
		reply, err := nc.Request("qengine.info", nil, clustertest.Patience/30)
		if err == nil && (reply.Header.Get("Nats-Service-Error-Code") != "503" || !strings.Contains(string(reply.Data), "no majority")) {
			return errors.New(string(reply.Data))
		}
		return err
	})
	contains(t, expect(t, leader, http.StatusOK, http.MethodGet, "/metrics", ""), "qengine_cluster_ready 0\n", "qengine_cluster_nodes 3\n")
	contains(t, c.Run("cluster", "--server", leader.URL), "unreachable", "no majority", "reaches 1 of the 3 nodes")

	c.Heal()
	c.Leader()
	handOver(t, c, leader) // whose engine had seen the id
	contains(t, expect(t, leader, http.StatusCreated, http.MethodPost, "/v1/queues/jobs/messages", "retried", queue.HeaderID, "job-1"), `"stored"`)
	contains(t, expect(t, leader, http.StatusCreated, http.MethodPost, "/v1/queues/jobs/messages", "twice", queue.HeaderID, "job-1"), `"duplicate"`)
	if got := c.Run("sub", "jobs", "--idle", "100ms"); got != "retried\n" {
		t.Fatalf("the queue held %q", got)
	}
}

func TestTheCommandsResumeByThemselves(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, "-c", graphFile(t, "queues: {jobs: }"))
	leader := c.Leader()
	const half = 2000
	lines := func(from int) (text string) {
		var all strings.Builder
		for i := range half {
			fmt.Fprintln(&all, from+i)
		}
		return all.String()
	}
	pub := c.Command("pub", "jobs", "--lines", "--server", leader.URL)
	input, err := pub.StdinPipe()
	must(t, err)
	must(t, pub.Start())
	_, err = io.WriteString(input, lines(0))
	must(t, err)
	clustertest.Await(t, "the first lines", func() error {
		if stats(t, leader).Queues["jobs"].Waiting == 0 {
			return errors.New("none is stored")
		}
		return nil
	})
	_, err = io.WriteString(input, lines(half))
	must(t, err)
	leader.Kill()
	must(t, errors.Join(input.Close(), pub.Wait()))
	if got := c.Run("sub", "jobs", "--count", fmt.Sprint(2*half)); got != lines(0)+lines(half) {
		t.Fatalf("the lines were not stored once each and in order:\n%s", got)
	}
	if accepted := stats(t, c.Others(leader)[0]).Totals.Accepted; accepted != 2*half {
		t.Fatalf("%d were accepted", accepted)
	}
}

// gSOAP sends to a follower, and receives from the leader, which dies with both sequences half done.
func TestGSOAPSequencesCrossAFailover(t *testing.T) {
	t.Parallel()
	const count = 12
	peer := testgsoap.Build(t, "1.1", "1.2")
	partner := peer.Serve(t, testgsoap.ServeOptions{})
	c := clustertest.Start(t, "-c", graphFile(t, fmt.Sprintf(`
queues: {orders: , shipping: }
wsrm:
  destinations: [{path: /rm/orders, queue: orders, window: 2}]
  sources: [{queue: shipping, url: %q, version: "1.1", soap: "1.2", action: %q}]
`, partner.URL, testgsoap.Action)))
	leader := c.Leader()
	follower := c.Others(leader)[0]
	sent := make(chan error, 1)
	go func() {
		result, err := peer.Send(t.Context(), follower.HTTP+"/rm/orders", count, false)
		if err == nil && (result.Acked != count || !result.Terminated) {
			err = fmt.Errorf("the sequence ended with %+v", result)
		}
		sent <- err
	}()

	// The small window holds the sender back until the messages are passed on here.
	engine := connect(t, follower.URL, client.Options{})
	orders, err := engine.Consume(t.Context(), "orders", edge.ConsumerConfig{Name: "clerk", Credit: 1})
	must(t, err)
	awaitDelivered := func(count int) {
		clustertest.Await(t, "the partner to receive", func() error {
			if got := partner.Delivered(); len(got) < count {
				return fmt.Errorf("it has %v", got)
			}
			return nil
		})
	}
	passOn := func() error {
		d, err := orders.Next(t.Context())
		must(t, err)
		_, err = d.Forward(t.Context(), edge.Outgoing{Queue: "shipping", Message: queue.Message{Body: []byte(testgsoap.Request(testgsoap.Text(d.Body)))}})
		return err
	}
	const killAfter = count / 3
	for i := range count {
		err := passOn()
		if i == killAfter+1 && (errors.Is(err, queue.ErrUnavailable) || errors.Is(err, queue.ErrStaleDelivery)) {
			err = passOn() // the dead leader had lent that one, so it comes again
		}
		must(t, err)
		if i == killAfter {
			awaitDelivered(i + 1)
			if len(sent) > 0 {
				t.Fatalf("the sequence ended before the failover: %v", <-sent)
			}
			leader.Kill()
			c.Leader(c.Others(leader)...)
		}
	}
	must(t, <-sent)
	awaitDelivered(count)
	if got, accepted := partner.Stop(), stats(t, follower).Totals.Accepted; !slices.Equal(got, testgsoap.Texts(count)) || accepted != 2*count {
		t.Fatalf("the partner got %v, and the engine accepted %d", got, accepted)
	}
}
