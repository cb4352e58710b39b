package natsapi_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/natsapi"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestAPublishIsAnsweredWithItsOutcomeOrStatus(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{Limit: 1}, apitest.Options{Engine: engine.Options{MaxBodyBytes: 10}})
	c.call("queue.put.strict", `{"unmatched": "reject"}`)
	apitest.Equal(t, string(c.request("pub.q", nats.Header{"Qengine-Id": {"a"}}, "").Data), `{"id":"a","outcome":"stored"}`)
	apitest.Equal(t, string(c.request("pub.q", nats.Header{"Nats-Msg-Id": {"a"}}, "").Data), `{"id":"a","outcome":"duplicate"}`)

	c.refused(c.request("pub.q", nil, ""), "429", "full")
	c.refused(c.request("pub.q", nats.Header{"Qengine-Wait": {"5ms"}}, ""), "429", "no room within 5ms")
	c.refused(c.request("pub.q", nil, "eleven byte"), "413", "limit is 10")
	c.refused(c.request("pub.strict", nil, ""), "422", "strict")
	for _, name := range []string{"Qengine-Priority", "Qengine-Ttl", "Qengine-Delay", "Qengine-Wait"} {
		c.refused(c.request("pub.q", nats.Header{name: {"soon"}}, ""), "400", name)
	}
	lost := c.request("pub.nowhere", nil, "")
	c.refused(lost, "404", "nowhere")
	apitest.Equal(t, decode[queue.Receipt](t, lost.Data).Outcome, queue.Diverted)
}

func TestAPublishWaitsForRoomUntilTheEngineStops(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{Limit: 1}, apitest.Options{})
	c.call("pub.q", "a")
	answers, err := c.nc.SubscribeSync(c.nc.NewInbox())
	apitest.OK(t, err)
	for _, body := range []string{"b", "c"} {
		apitest.OK(t, c.nc.PublishMsg(&nats.Msg{Subject: "qengine.pub.q", Reply: answers.Subject, Header: nats.Header{"Qengine-Wait": {"1h"}}, Data: []byte(body)}))
	}
	answer := func() *nats.Msg {
		m, err := answers.NextMsg(apitest.Patience)
		apitest.OK(t, err)
		return m
	}
	apitest.Eventually(t, "both wait", func() bool { return c.stats("q").WaitingPublishes == 2 })
	id := c.consume("q", "")
	c.call("ack."+id, c.next(id, "a"))
	apitest.OK(t, wire.ReplyError(answer()))
	c.next(id, "b")
	c.StopService()
	c.refused(answer(), "503", "stopping")
}

func TestASubjectThatFloodsAFullQueueHasItsDropsCounted(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{Limit: 10}, apitest.Options{})
	for range 5000 {
		apitest.OK(t, c.nc.Publish("qengine.pub.q", nil))
	}
	c.refused(c.request("pub.q", nil, ""), "429", "full")
	apitest.Equal(t, [...]int64{c.stats("q").Waiting, c.Service.Dropped()}, [...]int64{10, 4990})
}

func TestMixedCaseAndRepeatedHeadersAreKeptExactly(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{}, apitest.Options{})
	own := nats.Header{"x-lower": {"1"}, "X-LOWER": {"2"}, "miXed-Case": {"b", "a", "b"}, "Empty": {""}, "Colons": {"a: b, ü"}}
	sent := nats.Header{"Qengine-Id": {"m"}, "Qengine-Address": {"a.b"}, "Qengine-Return-Address": {"back"}, "Qengine-Priority": {"3"}}
	maps.Copy(sent, own)
	apitest.OK(t, wire.ReplyError(c.request("pub.q", sent, "body")))
	id := c.consume("q", "")

	d := c.fetch(id, patiently)[0]
	apitest.Equal(t, d.Message.Message, queue.Message{ID: "m", Address: "a.b", ReturnAddress: "back", Priority: 3, Headers: queue.Headers(own), Body: []byte("body")})
	c.call("return."+id, fmt.Sprintf(`{"tags": [%s]}`, d.Tag))

	maps.Copy(sent, nats.Header{"Qengine-Tag": {"2"}, "Qengine-Attempt": {"1"}})
	apitest.Equal(t, c.call("next."+id, patiently).Header, sent)
}

// The NATS server has its default max_payload, so no reply holds the whole message.
func TestAMessageAtTheSizeLimitIsBouncedAndDelivered(t *testing.T) {
	t.Parallel()
	c, ctx := newCaller(t, queue.Config{}, apitest.Options{}), apitest.Context(t)
	c.call("queue.put.failed", "")
	apitest.OK(t, c.Engine.DeclareSelector(ctx, selector.Config{Name: "strays", From: "q", When: selector.Default, Bounce: "failed"}))
	m := queue.Message{ReturnAddress: "back", Headers: queue.Headers{"H": {strings.Repeat("<", queue.MaxHeaderBytes-1)}}, Body: make([]byte, c.Engine.MaxBodyBytes())}
	rand.Read(m.Body)
	apitest.OK(t, apitest.Err(c.Engine.Publish(ctx, "q", m)))
	id := c.consume("failed", "")
	check := func(tag string, header queue.Headers, body []byte, size int) {
		t.Helper()
		for len(body) < size {
			body = append(body, c.call("body."+id, fmt.Sprintf(`{"tag": %q, "offset": %d}`, tag, len(body))).Data...)
		}
		apitest.Equal(t, bytes.Equal(body, m.Body), true)
		apitest.Equal(t, [...]string{header.Get("H"), header.Get(deadletter.HeaderOriginalAddress)}, [...]string{m.Headers.Get("H"), "q"})
		c.call("return."+id, `{"tags": [`+tag+`]}`)
		c.refused(c.request("body."+id, nil, `{"tag": `+tag+`}`), "409", "not kept")
	}

	d := c.fetch(id, patiently)[0]
	check(d.Tag.String(), d.Headers, d.Body, d.BodyBytes)
	reply := c.call("next."+id, patiently)
	size, _ := strconv.Atoi(reply.Header.Get(wire.HeaderBodyBytes))
	check(reply.Header.Get(wire.HeaderTag), queue.Headers(reply.Header), reply.Data, size)
}

func TestAFetchHoldsNoMoreThanFitsAReply(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{}, apitest.Options{})
	for range 5 {
		c.call("pub.q", strings.Repeat("x", 300<<10))
	}
	id := c.consume("q", "")
	for _, want := range []int{2, 2, 1} {
		apitest.Equal(t, len(c.fetch(id, patiently)), want)
	}
}

func TestAConsumerOutlastsARestartAndAcksLate(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{}, apitest.Options{})
	c.call("pub.q", "a")
	c.call("pub.q", "b")
	id := c.consume("q", "")
	a := c.next(id, "a")
	c.StopEngine()
	c.StartEngine()
	c.call("ack."+id, a)
	c.call("ack."+id, c.next(id, "b"))
	apitest.Equal(t, c.stats("q").Processed, 2)
}

func TestAConsumerThatStopsAskingLosesItsDeliveries(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{}, apitest.Options{})
	c.call("pub.q", "a")
	id := c.consume("q", `{"lease": "50ms"}`)
	apitest.Eventually(t, "they return", func() bool { return c.stats("q").Retries == 1 })
	c.refused(c.request("fetch."+id, nil, ""), "404", "attach a new one")
}

func TestABadRequestNamesItsMistake(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{}, apitest.Options{})
	id := c.consume("q", "")
	for _, bad := range []struct{ subject, body, status, word string }{
		{"consume.q", `{"credits": 1}`, "400", "credits"},
		{"consume.q", `{"credit": 70000}`, "400", "65,536"},
		{"consume.nowhere", ``, "404", "nowhere"},
		{"fetch." + id, `{"wait": 2}`, "400", "unit"},
		{"fetch." + id, `{"wait": "1h"}`, "400", "5m"},
		{"next." + id, `{"count": 2}`, "400", "fetch"},
		{"ack." + id, ``, "400", "tags"},
		{"ack." + id, `{"tags": ["x"]}`, "400", "not a tag"},
		{"ack." + id, `{"tags": [7]}`, "409", "delivery 7"},
		{"ack." + id, `{"tags": [` + strings.Repeat("1,", 65_536) + `1]}`, "400", "65536"},
		{"forward." + id, `{"detail": "\"", "messages": [` + strings.Repeat("0,", 400_000) + `0]}`, "413", "too many"},
		{"reject." + id, `{"tags": [7], "detail": "\"[` + strings.Repeat("0,", 400_000) + `"}`, "409", "delivery 7"},
		{"ack.unknown", `{"tags": []}`, "404", "unknown"},
		{"queue.put.q", `[`, "400", "JSON"},
		{"selector.put.s", `{"from": "q", "move": "q"}`, "400", "q"},
		{"selector.credit.s", ``, "400", "credit"},
		{"apply", ``, "400", "no graph"},
		{"session", `{"protocol": 99}`, "400", "same version"},
	} {
		c.refused(c.request(bad.subject, nil, bad.body), bad.status, bad.word)
	}
}

func TestEveryRequestNeedsATokenAndARight(t *testing.T) {
	t.Parallel()
	var users access.Policy
	users.Set([]access.User{
		{Name: "ann", TokenHash: access.HashToken("ann"), Publish: []string{"q"}, Consume: []string{"q"}},
		{Name: "bob", TokenHash: access.HashToken("bob"), Publish: []string{"other"}},
	})
	c := newCaller(t, queue.Config{}, apitest.Options{API: natsapi.Options{Authenticate: users.Authenticate}})
	ann := c.as("ann")
	ann.call("pub.q", "a")
	id := ann.consume("q", "")
	d := ann.fetch(id, patiently)[0]
	apitest.Equal(t, d.Headers, queue.Headers{})

	const tags = `{"tags": [1]}`
	for subject, body := range map[string]string{
		"pub.q": "", "consume.q": "", "peek.q": "", "redrive.q": "", "queue.get.q": "", "queue.put.q": "", "queue.delete.q": "",
		"selector.put.s": `{"from": "q", "move": "other"}`, "audit": "", "apply": `{"queues": {}}`,
		"fetch." + id: "", "next." + id: "", "body." + id: "", "close." + id: "",
		"ack." + id: tags, "release." + id: tags, "return." + id: tags, "reject." + id: tags, "extend." + id: tags, "forward." + id: tags,
	} {
		c.refused(c.request(subject, nil, body), "401", "Qengine-Token")
		c.refused(c.as("bob").request(subject, nil, body), "403", "user")
	}
	c.refused(ann.request("forward."+id, nil, `{"tags": [1], "messages": [{"queue": "other"}]}`), "403", "other")
	apitest.Equal(t, c.stats("q").Outstanding, 1)
}

func TestAnAnswerNeverBecomesACall(t *testing.T) {
	t.Parallel()
	c := newCaller(t, queue.Config{}, apitest.Options{})
	watch, err := c.nc.SubscribeSync("qengine.pub.echo")
	apitest.OK(t, err)
	apitest.OK(t, c.nc.PublishRequest("qengine.pub.q", watch.Subject, nil))
	c.call("pub.q", "") // receipts keep their order
	pending, _, err := watch.Pending()
	apitest.OK(t, err)
	apitest.Equal(t, pending, 0)
}

func TestAnEngineThatMayNotSubscribeSaysWhere(t *testing.T) {
	t.Parallel()
	rig := apitest.StartNATS(t, apitest.Options{NATS: server.Options{Users: []*server.User{{
		Username: "engine", Password: "secret",
		Permissions: &server.Permissions{Subscribe: &server.SubjectPermission{Deny: []string{"qengine.pub.>"}}},
	}}}})
	e, err := engine.Open("", engine.Options{InMemory: true})
	apitest.OK(t, err)
	defer e.Close()
	apitest.Fails(t, apitest.Err(natsapi.Start(rig.Conn(nats.UserInfo("engine", "secret")), e, natsapi.Options{})), queue.ErrForbidden, "qengine.pub.>")
}
