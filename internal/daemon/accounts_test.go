package daemon

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const usersFile = `
queues: {orders: , payroll: }
users:
  - {name: shop, token: shop-secret, publish: [orders]}
  - {name: ann, token: ann-secret, consume: [orders]}
  - {name: bob, token: bob-secret, consume: [orders]}
  - {name: ops, token: ops-secret, admin: true}
`

func attachOverNATS(t *testing.T, nc *nats.Conn, engine, name string) (id string) {
	t.Helper()
	var reply wire.ConsumerReply
	check(t, json.Unmarshal(ask(t, nc, plain(engine+".consume."+name, ""), "").Data, &reply))
	return reply.ID
}

// listenTo subscribes, and returns once the server knows.
func listenTo(t *testing.T, nc *nats.Conn, subject string) *nats.Subscription {
	t.Helper()
	sub, err := nc.SubscribeSync(subject)
	check(t, errors.Join(err, nc.Flush()))
	return sub
}

// heardSoFar counts what the server has sent to sub before now.
func heardSoFar(t *testing.T, nc *nats.Conn, sub *nats.Subscription) int {
	t.Helper()
	check(t, nc.Flush())
	n, _, err := sub.Pending()
	check(t, err)
	return n
}

func TestATokenInTheURLGivesAPlainClientItsRights(t *testing.T) {
	d := startDaemon(t, usersFile)
	for _, token := range []string{"", "wrong-secret", "shop:wrong-secret"} {
		if _, err := d.dial(token); !errors.Is(err, nats.ErrAuthorization) {
			t.Errorf("%q: got %v", token, err)
		}
	}
	d.signIn("shop:shop-secret")
	speak(t, d.NATSURL(), `CONNECT {"auth_token": "shop-secret", "user": "shop-secret"`+"\r\n")
	speak(t, d.NATSURL(), `CONNECT {"auth_token": "shop-secret"}`+"\r\nshop-secret\r\n")
	speak(t, d.NATSURL(), `CONNECT {"user": "wrong-secret"}`+"\r\n")

	shop := d.signIn("shop-secret")
	demandText(t, string(ask(t, shop, plain("qengine.pub.orders", "a"), "").Data), `"outcome":"stored"`)
	for _, subject := range []string{"pub.payroll", "consume.orders", "peek.orders", "queue.delete.orders", "audit", "apply"} {
		ask(t, shop, plain("qengine."+subject, ""), "403")
	}
	ask(t, shop, &nats.Msg{Subject: "qengine.pub.orders", Header: nats.Header{queue.HeaderReturnAddress: {"payroll"}}}, "403")
	if log := d.log.String(); strings.Contains(log, "-secret") || !strings.Contains(log, "without a valid token") {
		t.Errorf("the log should tell of refusals, without tokens:\n%s", log)
	}
}

func TestNobodyListensInOrPosesAsTheEngine(t *testing.T) {
	d := startDaemon(t, usersFile)
	shop, ann, bob, ops := d.signIn("shop-secret"), d.signIn("ann-secret"), d.signIn("bob-secret"), d.signIn("ops-secret")
	bobHears, opsHears := listenTo(t, bob, ">"), listenTo(t, ops, ">")
	listenTo(t, bob, "qengine.pub.>")
	if err := bob.LastError(); !errors.Is(err, nats.ErrPermissionViolation) {
		t.Errorf("subscribing to the API: got %v", err)
	}

	ask(t, shop, plain("qengine.pub.orders", "private"), "")
	id := attachOverNATS(t, ann, "qengine", "orders")
	delivery := ask(t, ann, plain("qengine.next."+id, `{"wait": "30s"}`), "")
	if heard := heardSoFar(t, bob, bobHears) + heardSoFar(t, ops, opsHears); heard != 0 || string(delivery.Data) != "private" {
		t.Errorf("others heard %d messages, and ann got %q", heard, delivery.Data)
	}

	annsInbox := listenTo(t, ann, ann.NewInbox())
	check(t, errors.Join(bob.Publish(annsInbox.Subject, []byte("forged")), bob.Flush()))
	if heardSoFar(t, ann, annsInbox) != 0 {
		t.Error("bob reached ann's inbox")
	}
	ack := `{"tags": ["` + delivery.Header.Get(wire.HeaderTag) + `"]}`
	ask(t, bob, plain("qengine.ack."+id, ack), "403")
	callHTTP(t, d.HTTPURL(), "bob-secret", "POST /v1/consumers/"+id+"/ack", ack, 403)
	callHTTP(t, d.HTTPURL(), "ann-secret", "POST /v1/consumers/"+id+"/ack", ack, 204)
}

func TestChangedUsersAreDisconnectedAndTheirDeliveriesReturn(t *testing.T) {
	d := startDaemon(t, usersFile)
	shop, ann := d.signIn("shop-secret"), d.signIn("ann-secret")
	ask(t, shop, plain("qengine.pub.orders", "a"), "")
	ask(t, ann, plain("qengine.next."+attachOverNATS(t, ann, "qengine", "orders"), `{"wait": "30s"}`), "")

	check(t, d.reload(strings.Replace(usersFile, "ann-secret, consume: [orders]", "ann-secret, consume: [payroll]", 1)))
	demandText(t, callHTTP(t, d.HTTPURL(), "ops-secret", "GET /v1/queues/orders/messages", "", 200), `"body":"YQ=="`)
	waitUntil(t, "ann is disconnected", ann.IsClosed)
	ask(t, d.signIn("ann-secret"), plain("qengine.consume.orders", ""), "403")
	ask(t, shop, plain("qengine.pub.orders", "still connected"), "")

	check(t, d.reload(usersFile))
	attachOverNATS(t, d.signIn("ann-secret"), "qengine", "orders")
}

func TestAnApplyThatAddsTheFirstUsersIsAnsweredAndThenEnforced(t *testing.T) {
	d := startDaemon(t, "queues: {}")
	definition, err := config.Parse("graph.yaml", []byte(usersFile))
	check(t, err)
	request, err := json.Marshal(wire.ApplyRequest{Definition: definition})
	check(t, err)
	anyone, asked := d.signIn(""), time.Now()
	demandText(t, string(ask(t, anyone, plain("qengine.apply", string(request)), "").Data), "payroll")
	callHTTP(t, d.HTTPURL(), "", "GET /v1/stats", "", 401)
	waitUntil(t, "the client without a token is disconnected", anyone.IsClosed)
	if stayed := time.Since(asked); stayed < evictDelay {
		t.Errorf("the client was disconnected after %v, when it might not have read its answer", stayed)
	}
	ask(t, d.signIn("shop-secret"), plain("qengine.pub.orders", "a"), "")

	demandText(t, callHTTP(t, d.HTTPURL(), "ops-secret", "POST /v1/apply", "queues: {orders: }", 200), "no users")
	ask(t, d.signIn(""), plain("qengine.pub.orders", "b"), "")
}

func TestAccessOutlivesARestartWithoutTheFile(t *testing.T) {
	dir := t.TempDir()
	inDir := func(o *Options) { o.DataDir = dir }
	check(t, startDaemon(t, usersFile, inDir).stop())
	var stored []byte
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var data []byte
			data, err = os.ReadFile(path)
			stored = append(stored, data...)
		}
		return err
	}))
	if bytes.Contains(stored, []byte("-secret")) || !bytes.Contains(stored, []byte("token_sha256")) {
		t.Error("the store should hold the users, and none of their tokens")
	}

	d := startDaemon(t, "", inDir)
	if _, err := d.dial(""); !errors.Is(err, nats.ErrAuthorization) {
		t.Errorf("got %v", err)
	}
	callHTTP(t, d.HTTPURL(), "", "GET /v1/stats", "", 401)
	callHTTP(t, d.HTTPURL(), "shop-secret", "POST /v1/queues/payroll/messages", "", 403)
	ask(t, d.signIn("shop-secret"), plain("qengine.pub.orders", "a"), "")
}

func (d *testDaemon) connectRoute(route natsRoute) *nats.Conn {
	d.t.Helper()
	nc, err := d.nats.connectBridge(route)
	check(d.t, err)
	d.t.Cleanup(nc.Close)
	return nc
}

func answerWith(t *testing.T, nc *nats.Conn, subject, text string) {
	t.Helper()
	_, err := nc.Subscribe(subject, func(m *nats.Msg) { _ = m.Respond([]byte(text)) })
	check(t, errors.Join(err, nc.Flush()))
}

func demandNoResponders(t *testing.T, nc *nats.Conn, subject string) {
	t.Helper()
	if _, err := nc.Request(subject, nil, testPatience); !errors.Is(err, nats.ErrNoResponders) {
		t.Errorf("%s: got %v, want no responders", subject, err)
	}
}

func TestAnInboundSubjectIsOpenOnlyToThePublishersOfItsQueue(t *testing.T) {
	d := startDaemon(t, usersFile)
	answerWith(t, d.connectRoute(natsRoute{Inbound: true, Queue: "orders", Subject: "shop.>"}), "shop.>", "orders")
	payrollBridge := d.connectRoute(natsRoute{Inbound: true, Queue: "payroll", Subject: "shop.>"})
	payroll := listenTo(t, payrollBridge, "shop.>")

	demandText(t, string(ask(t, d.signIn("shop-secret"), plain("shop.pay", ""), "").Data), "orders")
	demandNoResponders(t, d.signIn("ann-secret"), "shop.pay")
	if heardSoFar(t, payrollBridge, payroll) != 0 {
		t.Error("shop reached the bridge into payroll")
	}
	ask(t, d.signIn("ops-secret"), plain("shop.pay", ""), "")
	_, err := payroll.NextMsg(testPatience)
	check(t, err)

	check(t, d.reload(strings.NewReplacer("publish:", "consume:", "consume:", "publish:").Replace(usersFile)))
	demandNoResponders(t, d.signIn("shop-secret"), "shop.pay")
	ask(t, d.signIn("ann-secret"), plain("shop.pay", ""), "")
}

func TestAnOutboundSubjectIsOpenOnlyToTheConsumersOfItsQueue(t *testing.T) {
	d := startDaemon(t, usersFile)
	bridge := d.connectRoute(natsRoute{Queue: "orders", Subject: ">"})
	answerWith(t, d.signIn("shop-secret"), "orders.out", "shop")
	demandNoResponders(t, bridge, "orders.out")
	answerWith(t, d.signIn("ann-secret"), "orders.out", "ann")
	demandText(t, string(ask(t, bridge, plain("orders.out", ""), "").Data), "ann")

	check(t, errors.Join(bridge.Publish("qengine.queue.delete.payroll", nil), bridge.Flush()))
	if err := bridge.LastError(); !errors.Is(err, nats.ErrPermissionViolation) {
		t.Errorf("a bridge called the API in an admin's account: %v", err)
	}
}

func TestApplyingOnlyQueuesAndSelectorsKeepsTheUsers(t *testing.T) {
	d := startDaemon(t, usersFile)
	ask(t, d.signIn("ops-secret"), plain("qengine.apply", `{"queues": {"extra": {}}}`), "")
	callHTTP(t, d.HTTPURL(), "ops-secret", "GET /v1/queues/extra", "", 200)
	callHTTP(t, d.HTTPURL(), "", "GET /v1/stats", "", 401)

	callHTTP(t, d.HTTPURL(), "ops-secret", "POST /v1/apply", "queues: {extra: }", 200)
	callHTTP(t, d.HTTPURL(), "", "GET /v1/stats", "", 200) // a whole file without users does remove them
}
