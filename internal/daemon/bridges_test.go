package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

func (d *testDaemon) bridgeStats() graph.Stats {
	stats, err := d.service.env.Engine.Stats(d.t.Context())
	check(d.t, err)
	return stats
}

// bridgeParts lists what the bridges have in the engine.
func (d *testDaemon) bridgeParts() string {
	stats := d.bridgeStats()
	names := slices.Concat(slices.Collect(maps.Keys(stats.Producers)), slices.Collect(maps.Keys(stats.Selectors)))
	slices.Sort(names)
	return strings.Join(slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, "nats.") }), " ")
}

func (d *testDaemon) awaitWaiting(name string, count int64) {
	d.t.Helper()
	waitUntil(d.t, fmt.Sprint(count, " wait in ", name), func() bool { return d.bridgeStats().Queues[name].Waiting == count })
}

func (d *testDaemon) awaitTrouble(consumer, text string) {
	d.t.Helper()
	waitUntil(d.t, consumer+" says "+text, func() bool {
		return strings.Contains(d.bridgeStats().Selectors[consumer].Consumer.Status.Trouble, text)
	})
}

func nextOn(t *testing.T, sub *nats.Subscription) *nats.Msg {
	t.Helper()
	m, err := sub.NextMsg(testPatience)
	check(t, err)
	return m
}

func TestBridgesFollowTheFileAndLeaveNothingBehind(t *testing.T) {
	const file = `
queues: {orders: , prices: }
nats:
  in: [{subject: "shop.>", queue: orders}, {subject: price, queue: prices, replies: true, name: price}]
  out: [{queue: orders, subject: warehouse, confirm: reply}]`
	dir := t.TempDir()
	inDir := func(o *Options) { o.DataDir = dir }
	d := startDaemon(t, file, inDir)
	callHTTP(t, d.HTTPURL(), "", "GET /readyz", "", 200)
	nc := d.signIn("")
	demandText(t, string(ask(t, nc, plain("shop.eu", "a"), "").Data), "stored")
	apitest.Equal(t, d.bridgeParts(), "nats.in.orders.shop.all nats.in.price nats.out.orders.warehouse nats.reply.price")
	d.awaitTrouble("nats.out.orders.warehouse", "nobody responds")

	depot := listenTo(t, nc, "depot")
	check(t, d.reload(strings.NewReplacer("shop.>", "store.>", "warehouse", "depot", "replies: true", "replies: false").Replace(file)))
	demandNoResponders(t, nc, "shop.eu")
	check(t, nextOn(t, depot).Respond(nil))
	apitest.Equal(t, d.bridgeParts(), "nats.in.orders.store.all nats.in.price nats.out.orders.depot")

	check(t, d.service.env.Engine.DeleteSelector(t.Context(), "nats.out.orders.depot"))
	waitUntil(t, "a bridge that is declared comes back", func() bool { return strings.Contains(d.bridgeParts(), "depot") })
	check(t, d.stop())
	d = startDaemon(t, "", inDir)
	ask(t, d.signIn(""), plain("store.eu", "b"), "")
	check(t, d.stop())
	apitest.Equal(t, startDaemon(t, "queues: {orders: }", inDir).bridgeParts(), "")
}

func TestBridgesThatCannotWorkHereAreRefused(t *testing.T) {
	d := startDaemon(t, "queues: {q: }")
	for section, want := range map[string]string{
		"in: [{stream: S, queue: q}]":                    "has no JetStream",
		"out: [{subject: s, queue: q, confirm: stream}]": "has no JetStream",
		`in: [{subject: ">", queue: q}]`:                 "own API",
		"out: [{subject: qengine.pub.q, queue: q}]":      "would feed itself",
	} {
		demandError(t, d.reload("queues: {q: }\nnats: {"+section+"}"), want, "(queue q)")
	}
}

func TestBridgesJoinUsersWhoAreOtherwiseApart(t *testing.T) {
	const bridges = `
nats:
  in: [{subject: "shop.>", queue: orders}, {subject: pay, queue: payroll, replies: true}]
  out: [{queue: orders, subject: "out.@address", confirm: reply}]`
	d := startDaemon(t, "queues: {orders: , payroll: }"+bridges)
	check(t, d.reload(usersFile+bridges))
	shop, ann, ops := d.signIn("shop-secret"), d.signIn("ann-secret"), d.signIn("ops-secret")
	demandNoResponders(t, ann, "shop.eu")
	annHears, shopHears := listenTo(t, ann, "out.>"), listenTo(t, shop, "out.>")
	const trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	ask(t, shop, &nats.Msg{Subject: "shop.eu", Header: nats.Header{"traceparent": {trace}, queue.HeaderReturnAddress: {"payroll"}}}, "")
	m := nextOn(t, annHears)
	apitest.Equal(t, []string{m.Subject, m.Header.Get("traceparent"), m.Header.Get(queue.HeaderReturnAddress)}, []string{"out.shop.eu", trace, ""})
	check(t, m.Respond(nil))
	waitUntil(t, "the answer pays", func() bool { return d.bridgeStats().Queues["orders"].Paid == 1 })
	apitest.Equal(t, heardSoFar(t, shop, shopHears), 0)

	answers := listenTo(t, ops, ops.NewInbox())
	check(t, ops.PublishRequest("pay", answers.Subject, nil))
	worker, err := d.service.env.Engine.Consume(t.Context(), "payroll", edge.ConsumerConfig{})
	check(t, err)
	request, err := worker.Next(apitest.Context(t))
	check(t, err)
	apitest.Equal(t, len(request.Headers), 0)
	ask(t, ops, plain("qengine.pub."+request.ReturnAddress, "paid"), "")
	apitest.Equal(t, string(nextOn(t, answers).Data), "paid")
}

func TestTheRoutesOfAnAnnexAreThoseOfItsBridges(t *testing.T) {
	section := config.NATS{
		In:  []config.NATSIn{{Queue: "a", Subject: "in.*"}, {Queue: "b", Subject: "in", NATSServer: config.NATSServer{URL: "nats://127.0.0.1:1"}}},
		Out: []config.NATSOut{{Queue: "c", Subject: "out.@address"}},
	}
	apitest.Equal(t, natsRoutes(config.Annex{NATS: section}), []natsRoute{{Inbound: true, Queue: "a", Subject: "in.*"}, {Queue: "c", Subject: "out.>"}})
}

func TestAMessageAtTheSizeLimitIsBouncedAndLeavesThroughABridge(t *testing.T) {
	d := startDaemon(t, `
queues: {in: {unmatched: reject}, strays: }
selectors: [{name: stray, from: in, when: dead-letter, bounce: strays}]
nats: {in: [{subject: big, queue: in}], out: [{queue: strays, subject: "back.@address"}]}`)
	nc := d.signIn("")
	back := listenTo(t, nc, "back.>")
	ask(t, nc, &nats.Msg{Subject: "big", Data: make([]byte, queue.DefaultMaxBodyBytes), Header: nats.Header{
		queue.HeaderReturnAddress: {"sender"}, "x": {strings.Repeat("x", queue.MaxHeaderBytes-1)},
	}}, "")
	m := nextOn(t, back)
	apitest.Equal(t, []any{m.Subject, len(m.Data), m.Header.Get(deadletter.HeaderReason)}, []any{"back.sender", queue.DefaultMaxBodyBytes, "unroutable"})
}

func TestAJoinedDaemonIsReadyOnceItsStreamExists(t *testing.T) {
	rig := apitest.StartNATS(t, apitest.Options{NATS: server.Options{JetStream: true, StoreDir: t.TempDir()}})
	const file = "queues: {q: }\nnats: {in: [{stream: IN, queue: q}], out: [{queue: q, subject: out, confirm: stream}]}"
	d := startDaemon(t, file, func(o *Options) { o.Join = rig.URL })
	demandText(t, callHTTP(t, d.HTTPURL(), "", "GET /readyz", "", 503), "the stream IN", "there is none named")
	demandText(t, d.log.String(), "there is none named", "none has the subject")

	js, err := jetstream.New(rig.Conn())
	check(t, err)
	_, inErr := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in"}})
	out, outErr := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "OUT", Subjects: []string{"out"}})
	check(t, errors.Join(inErr, outErr, apitest.Err(js.Publish(t.Context(), "in", []byte("a")))))
	waitUntil(t, "the message has crossed", func() bool { return apitest.Err(out.GetMsg(t.Context(), 1)) == nil })
	callHTTP(t, d.HTTPURL(), "", "GET /readyz", "", 200)

	demandText(t, callHTTP(t, d.HTTPURL(), "", "POST /v1/apply", strings.Replace(file, "IN", "TYPO", 1), 200), "not all of it runs", "TYPO")
}

func TestTwoDaemonsAreLinkedAcrossTheirServers(t *testing.T) {
	far := startDaemon(t, usersFile)
	near := func(token string) string {
		t.Setenv("FAR_TOKEN", token)
		return fmt.Sprintf(`{queues: {q: {max_attempts: 1}}, nats: {out: [{name: link, queue: q, subject: qengine.pub.orders, url: %q, token: "${FAR_TOKEN}"}]}}`, far.NATSURL())
	}
	d := startDaemon(t, near("wrong-secret"))
	ask(t, d.signIn(""), plain("qengine.pub.q", "a"), "")
	d.awaitTrouble("nats.out.link", "uthorization")
	check(t, d.reload(near("ann-secret")))
	d.awaitTrouble("nats.out.link", `no publish right on "orders"`)
	check(t, d.reload(near("shop-secret")))
	far.awaitWaiting("orders", 1)
	if seen := d.log.String() + callHTTP(t, far.HTTPURL(), "ops-secret", "GET /v1/queues/orders/messages", "", 200); strings.Contains(seen, "-secret") {
		t.Errorf("a token is shown:\n%s", seen)
	}
}

func TestABridgeSignsInToItsOwnServerWithAnNKeyOverTLS(t *testing.T) {
	dir := t.TempDir()
	certFile, keyFile, _ := writeCertificate(t, dir)
	tlsConfig, err := server.GenTLSConfig(&server.TLSConfigOpts{CertFile: certFile, KeyFile: keyFile})
	check(t, err)
	key, err := nkeys.CreateUser()
	check(t, err)
	public, _ := key.PublicKey()
	seed, _ := key.Seed()
	seedFile := writeTestFile(t, filepath.Join(dir, "user.nk"), string(seed))
	rig := apitest.StartNATS(t, apitest.Options{NATS: server.Options{TLSConfig: tlsConfig, TLSTimeout: 30, AuthTimeout: 30, Nkeys: []*server.NkeyUser{{Nkey: public}}}})

	d := startDaemon(t, fmt.Sprintf("{queues: {q: }, nats: {in: [{subject: s, queue: q, url: %q, nkey: %q, tls: {ca: %q}}]}}", rig.URL, seedFile, certFile))
	waitUntil(t, "the daemon is ready", func() bool { return d.service.Ready() == nil })
	ask(t, rig.Conn(nats.RootCAs(certFile), nats.Nkey(public, key.Sign), nats.Timeout(testPatience)), plain("s", "a"), "")
	d.awaitWaiting("q", 1)
	rig.Server.Shutdown()
	waitUntil(t, "the daemon is not ready", func() bool { return d.service.Ready() != nil })
}

func TestAnOutboundBridgesConnectionBuffersNothingInAnOutage(t *testing.T) {
	t.Parallel()
	rig := apitest.StartNATS(t, apitest.Options{})
	plan := bridgePlan{bridgeKey: bridgeKey{kind: toSubject}, login: config.NATSLogin{URL: rig.URL}}
	nc, err := plan.connect(edgeEnv{Logger: slog.New(slog.DiscardHandler)})
	check(t, err)
	defer nc.Close()
	rig.Server.Shutdown()
	waitUntil(t, "the connection is down", nc.IsReconnecting)
	if err := nc.Publish("out", nil); !errors.Is(err, nats.ErrReconnectBufExceeded) {
		t.Fatalf("got %v, want a refusal", err)
	}
}
