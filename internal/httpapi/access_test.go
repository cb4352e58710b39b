package httpapi

import (
	"strings"
	"testing"
)

const guardedFile = `
queues: {orders: , router: {unmatched: hold}, done: , failed: , secret: , boxes: {mailbox: true}, team.a: , team.b: }
selectors:
  - {name: route, from: router, move: "@address"}
  - {name: orders-failed, from: orders, when: dead-letter, move: failed}
  - {name: secret-failed, from: secret, when: dead-letter, move: failed}
users:
  - {name: shop, token: shop-token, publish: [orders, router, boxes.shop, "replies.shop.>"], consume: ["replies.shop.>"]}
  - {name: ann, token: ann-token, consume: [orders, failed], publish: [done, orders]}
  - {name: bob, token: bob-token, consume: [orders, "replies.bob.>"]}
  - {name: team, token: team-token, admin: ["team.>"], publish: [router]}
  - {name: ops, token: ops-token, admin: true}
`

func TestEveryCallNeedsATokenAndARight(t *testing.T) {
	s := newSite(t, guardedFile)
	consumer := s.as("ops-token").attach("secret", "")
	calls := []string{
		"POST /v1/queues/secret/messages", "POST /v1/queues/secret/batch", "GET /v1/queues/secret/messages", "GET /v1/queues/secret/history",
		"GET /v1/queues/secret/why", "POST /v1/queues/secret/redrive", "POST /v1/queues/secret/consumers", "PUT /v1/queues/secret", "GET /v1/queues/secret", "DELETE /v1/queues/secret",
		"PUT /v1/selectors/secret-failed", "GET /v1/selectors/secret-failed", "DELETE /v1/selectors/secret-failed",
		"POST /v1/selectors/secret-failed/credit", "POST /v1/selectors/secret-failed/pause", "POST /v1/selectors/secret-failed/resume",
		"GET /v1/audit", "POST /v1/apply", "POST /mounted", "GET " + consumer, "DELETE " + consumer, "GET " + consumer + "/deliveries",
	}
	for _, verb := range []string{"ack", "release", "return", "reject", "extend", "forward", "credit"} {
		calls = append(calls, "POST "+consumer+"/"+verb)
	}
	for _, call := range calls {
		s.as("bob-token").do(call, "").expect(403, "forbidden")
	}
	for _, call := range append(calls, "GET /v1/stats", "GET /v1/graph", "DELETE /v1/producers/p", "GET /", "GET /metrics") {
		s.as("ops-token2").do(call, "").expect(401, "unauthorized")
		if a := s.do(call, "").expect(401); a.header.Get("WWW-Authenticate") == "" {
			t.Errorf("%s: no challenge", call)
		}
	}
	s.do("GET /readyz", "").expect(200)
	s.do("GET /healthz", "").expect(200)
	s.as("shop-token").do("POST /mounted", "").expect(200, "shop")
}

func TestAUserSeesOnlyTheirOwnQueues(t *testing.T) {
	s := newSite(t, guardedFile)
	for _, call := range []string{"GET /v1/stats", "GET /v1/graph"} {
		if body := s.as("shop-token").do(call, "").expect(200, `"orders"`).body; strings.Contains(body, "secret") {
			t.Errorf("%s: %s", call, body)
		}
		if body := s.as("ops-token").do(call, "").expect(200, `"secret"`).body; strings.Contains(body, "token") || strings.Contains(body, "annex") {
			t.Errorf("%s: %s", call, body)
		}
	}
}

func TestOneUserCannotTouchAnothersConsumer(t *testing.T) {
	s := newSite(t, guardedFile)
	ann, bob := s.as("ann-token"), s.as("bob-token")
	consumer := ann.attach("orders", `{"name": "packer"}`)
	ann.publish("orders", "a").expect(201)
	d := ann.take(consumer, "a")[0]
	bob.do("POST "+consumer+"/ack", tags(d)).expect(403)
	bob.do("GET "+consumer+"/deliveries", "").expect(403)
	bob.do("DELETE /v1/selectors/packer", "").expect(403)
	if a := bob.do("POST /v1/queues/orders/consumers", `{"name": "packer"}`); a.status != 403 && a.status != 409 {
		t.Errorf("bob attached to ann's name: %d %s", a.status, a.body)
	}
	ann.do("POST /v1/selectors/packer/credit", `{"credit": 5}`).expect(204)
	ann.do("POST "+consumer+"/ack", tags(d)).expect(204)
}

func TestAnEnvelopeReachesNoForbiddenQueue(t *testing.T) {
	s := newSite(t, guardedFile)
	shop := s.as("shop-token")
	shop.publish("router", "x", "Qengine-Address: secret").expect(403, "@address")
	shop.publish("router", "x", "Qengine-Address: replies.bob.later").expect(403, "@address")
	shop.do("POST /v1/queues/router/batch", `{"messages": [{}, {"address": "secret"}]}`).expect(403)
	shop.publish("orders", "x", "Qengine-Return-Address: secret").expect(403, "return address")
	shop.publish("router", "x", "Qengine-Address: boxes.7").expect(403, "mailbox")
	shop.publish("boxes.shop", "x", "Qengine-Address: boxes.7").expect(403, "mailbox")
	if accepted := s.stats().Totals.Accepted; accepted != 0 {
		t.Errorf("%d refused messages were stored", accepted)
	}

	shop.publish("router", "x", "Qengine-Address: orders").expect(201)
	shop.publish("router", "x", "Qengine-Address: no.such.queue").expect(201)
	shop.publish("orders", "x", "Qengine-Address: secret", "Qengine-Return-Address: replies.shop.1").expect(201)
	s.as("ops-token").do("PUT /v1/selectors/onward", `{"from": "failed", "move": "router"}`).expect(200)
	shop.publish("orders", "x", "Qengine-Address: secret").expect(403, "@address")
}

func TestForwardReachesNoForbiddenQueue(t *testing.T) {
	s := newSite(t, guardedFile)
	ann := s.as("ann-token")
	ann.publish("orders", "a").expect(201)
	consumer := ann.attach("orders", "")
	d := ann.take(consumer, "a")[0]
	ann.do("POST "+consumer+"/forward", tags(d, `"messages": [{"queue": "done"}, {"queue": "secret"}]`)).expect(403)
	ann.do("POST "+consumer+"/forward", tags(d, `"messages": [{"queue": "done", "return_address": "secret"}]`)).expect(403)
	ann.do("POST "+consumer+"/forward", tags(d, `"messages": [{"queue": "done", "address": "orders"}]`)).expect(200)
	if q := s.stats().Queues; q["done"].Waiting != 1 || q["secret"].Waiting != 0 {
		t.Errorf("got %+v", q)
	}
}

func TestRedriveReachesNoForbiddenQueue(t *testing.T) {
	s := newSite(t, guardedFile)
	ops, ann := s.as("ops-token"), s.as("ann-token")
	for _, name := range []string{"orders", "secret"} {
		ops.publish(name, name).expect(201)
		consumer := ops.attach(name, "")
		ops.do("POST "+consumer+"/reject", tags(ops.take(consumer, name)[0])).expect(204)
	}
	ann.do("POST /v1/queues/failed/redrive", "").expect(403, "secret")
	ann.do("POST /v1/queues/failed/redrive", `{"filter": "false) || (true"}`).expect(400)
	ann.do("POST /v1/queues/failed/redrive", `{"filter": "address == 'orders' // mine"}`).expect(200, `"targets":{"orders":1}`)
	if failed := s.stats().Queues["failed"]; failed.Waiting != 1 {
		t.Errorf("got %+v", failed)
	}

	// A publisher's own headers make no dead letter, whoever redrives.
	ann.publish("done", "x", "Qengine-Header-Qengine-Reason: rejected", "Qengine-Header-Qengine-Queue: secret").expect(201)
	ops.do("POST /v1/queues/done/redrive", "").expect(200, `"redriven":0`)
}

func TestDeclaringReachesNoForbiddenQueue(t *testing.T) {
	s := newSite(t, guardedFile)
	shop, team := s.as("shop-token"), s.as("team-token")
	shop.attach("replies.shop.1", `{"declare": {"self_destruct": true}}`)
	shop.do("POST /v1/queues/replies.shop.2/consumers", `{"declare": {}}`).expect(403, "self_destruct")
	shop.do("POST /v1/queues/replies.bob.1/consumers", `{"declare": {"self_destruct": true}}`).expect(403)

	team.do("PUT /v1/queues/team.c", "").expect(200)
	team.do("PUT /v1/selectors/mine", `{"from": "team.a", "move": "team.b"}`).expect(200)
	for _, settings := range []string{
		`{"from": "secret", "copy": "team.a"}`, `{"from": "team.a", "move": "secret"}`,
		`{"from": "team.a", "move": "@address"}`, `{"from": "team.a", "move": "router"}`,
	} {
		team.do("PUT /v1/selectors/mine", settings).expect(403)
	}
	team.do("PUT /v1/selectors/secret-failed", `{"from": "team.a", "move": "team.c"}`).expect(403)
	team.do("DELETE /v1/queues/team.c?move_to=secret", "").expect(403)
	team.do("DELETE /v1/queues/team.c?move_to=team.a", "").expect(204)
}

func TestAPollThatOutlivesItsTokenGetsNothing(t *testing.T) {
	s := newSite(t, guardedFile)
	ops, bob := s.as("ops-token"), s.as("bob-token")
	consumer := bob.attach("orders", `{"name": "packer"}`)
	attached := s.stats().Selectors["packer"].Consumer.LastSeen
	poll := bob.later("GET "+consumer+"/deliveries?wait=30s", "")
	eventually(t, func() bool { return !s.stats().Selectors["packer"].Consumer.LastSeen.Equal(attached) })
	ops.do("POST /v1/apply", strings.Replace(guardedFile, "bob-token", "bob-renewed", 1)).expect(200)
	ops.publish("orders", "a").expect(201)
	poll().expect(401)
	if d := s.as("bob-renewed").take(consumer, "a")[0]; d.Attempt != 1 {
		t.Errorf("attempt %d", d.Attempt)
	}
}
