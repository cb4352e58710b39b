package httpapi

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

func TestAMessageCrossesAHopAndIsPaidFor(t *testing.T) {
	s := newSite(t, "queues: {}")
	s.do("PUT /v1/queues/orders", `{"limit": 10, "ack_wait": "1m"}`).expect(200)
	s.do("PUT /v1/queues/packing", "").expect(200)
	s.do("PUT /v1/selectors/pack", `{"from": "orders", "match": "orders.>", "move": "packing", "credit": 2}`).expect(200)
	s.do("GET /v1/queues/orders", "").expect(200, `{"limit":10,"ack_wait":"1m"}`)
	s.do("GET /v1/selectors/pack", "").expect(200, `"move":"packing"`, `"credit":2`)

	s.publish("orders", "\x00\xff", "Qengine-Id: one", "qengine-address: orders.eu", "Qengine-Return-Address: shop", "Qengine-Group: g",
		"Qengine-Priority: 3", "Qengine-Ttl: 1h", "Qengine-Header-tRaCe-ID: b", "Qengine-Header-tRaCe-ID: a", "Qengine-Header-x: 1", "Qengine-Header-X: 2",
		"User-Agent: kept-out").expect(201, `{"id":"one","outcome":"stored"}`)
	s.publish("orders", "again", "Qengine-Id: one", "Qengine-Address: orders.eu").expect(201, `"outcome":"duplicate"`)

	consumer := s.attach("packing", `{"credit": 1}`)
	d := s.take(consumer, "\x00\xff")[0]
	want := queue.Message{
		ID: "one", Address: "orders.eu", ReturnAddress: "shop", Group: "g", Priority: 3, Body: []byte("\x00\xff"),
		Headers: queue.Headers{"tRaCe-ID": {"b", "a"}, "x": {"1"}, "X": {"2"}},
	}
	if !reflect.DeepEqual(d.Message.Message, want) || d.Attempt != 1 || d.TTL <= 0 || time.Duration(d.TTL) > time.Hour {
		t.Errorf("got %+v", d)
	}
	s.do("GET /v1/stats", "").expect(200, `"waiting":0,"outstanding":1,"history":0`, `"credit":1`)
	s.do("POST "+consumer+"/ack", tags(d)).expect(204)
	s.do("POST "+consumer+"/ack", tags(d)).expect(204)
	if pack := s.stats().Selectors["pack"]; pack.Paid != 1 || pack.Credit != 2 {
		t.Errorf("got %+v", pack)
	}
	s.do("GET "+consumer+"/deliveries", "").expect(200, `{"deliveries":[]}`)
	s.do("GET /v1/audit", "").expect(200, `"balanced":true`)
	s.do("DELETE "+consumer, "").expect(204)
	s.do("GET "+consumer+"/deliveries", "").expect(404, "consumer_closed")
	s.do("DELETE /v1/selectors/pack", "").expect(204)
	s.do("DELETE /v1/queues/orders", "").expect(204)
	s.do("GET /v1/graph", "").expect(200, `"packing":{}`, `"selectors":[]`)
}

func TestEachRefusalHasItsStatusAndNamesItsCause(t *testing.T) {
	s := newSite(t, `
queues: {small: {limit: 1}, picky: {unmatched: reject}, spilling: {limit: 1}, spill: }
selectors: [{name: over, from: spilling, when: overflow, move: spill}]`)
	s.publish("small", strings.Repeat("x", testBodyLimit)).expect(201)
	s.publish("small", "x").expect(429, "queue_full")
	s.publish("picky", "x").expect(422, "unroutable")
	s.publish("nowhere", "x").expect(404, "no_queue", `"outcome":"diverted"`)
	s.publish("spill", strings.Repeat("x", testBodyLimit+1)).expect(413, "--max-body")
	s.publish("spill", "x", "Qengine-Header-Big: "+strings.Repeat("x", queue.MaxHeaderBytes)).expect(413)
	s.publish("spilling", "x").expect(201, "stored")
	s.publish("spilling", "x").expect(201, "diverted")
	for header, cause := range map[string]string{
		"Qengine-Ttl: 30": "30s", "Qengine-Delay: soon": "Qengine-Delay", "Qengine-Priority: 10": "0 to 9",
		"Qengine-Address: a b": "address", "Qengine-Tll: 1s": `did you mean \"Qengine-Ttl\"`, "Content-Encoding: gzip": "gzip",
	} {
		s.publish("spill", "x", header).expect(400, cause)
	}
	for _, c := range []struct {
		call, body string
		status     int
		cause      string
	}{
		{"PUT /v1/queues/a%20b", "", 400, "not a valid name"},
		{"PUT /v1/queues/a", `{"limt": 1}`, 400, "did you mean"},
		{"PUT /v1/queues/a", `{"limit": `, 400, "JSON"},
		{"PUT /v1/queues/a", strings.Repeat(" ", maxJSONBytes+1), 413, "limit"},
		{"GET /v1/queues/a", "", 404, "no_queue"},
		{"DELETE /v1/queues/small", "", 409, "not_empty"},
		{"PUT /v1/selectors/s", `{"from": "small", "move": "small"}`, 400, "small -> small"},
		{"PUT /v1/selectors/s", `{"name": "t", "from": "small", "move": "spill"}`, 400, "leave the name out"},
		{"GET /v1/selectors/s", "", 404, "no_selector"},
		{"POST /v1/selectors/over/credit", `{}`, 400, "credit"},
		{"DELETE /v1/producers/p", "", 404, "no_selector"},
		{"POST /v1/queues/small/consumers", `{"filter": "("}`, 400, "filter"},
		{"POST /v1/queues/a/consumers", "", 404, "no_queue"},
		{"POST /v1/queues/spill/messages?until=paid", "", 400, "wait=30s"},
		{"POST /v1/queues/spill/messages?wiat=1s", "", 400, "wait"},
		{"POST /v1/queues/spill/batch", `{"messages": [` + strings.Repeat("{},", 1<<20) + `{}]}`, 413, "too many"},
		{"GET /v1/queues/spill/messages?count=0", "", 400, "count"},
		{"GET /v1/queues/spill/history?since=yesterday", "", 400, "since"},
		{"POST /v1/stats", "", 405, "use GET"},
		{"GET /v2/stats", "", 404, "/v1/"},
	} {
		s.do(c.call, c.body).expect(c.status, c.cause)
	}
	if spill := s.stats().Queues["spill"]; spill.Waiting != 1 {
		t.Errorf("refused calls stored something: %+v", spill)
	}
	s.do("DELETE /v1/queues/small?move_to=spill", "").expect(204)
	s.do("DELETE /v1/queues/spill?discard=true", "").expect(204)
}

func TestAPublishCanWaitForRoom(t *testing.T) {
	s := newSite(t, "queues: {jobs: {limit: 1}}")
	s.publish("jobs", "a").expect(201)
	s.do("POST /v1/queues/jobs/messages?wait=10ms", "late").expect(429, "no room for 10ms")
	s.publish("jobs", "late", "Qengine-Wait: 10ms").expect(429, "no room for 10ms")
	waiting := s.later("POST /v1/queues/jobs/messages?wait=1m", "b")
	s.awaitQueue("jobs", func(q queue.Stats) bool { return q.WaitingPublishes == 1 })
	consumer := s.attach("jobs", "")
	s.do("POST "+consumer+"/ack", tags(s.take(consumer, "a")[0])).expect(204)
	waiting().expect(201, "stored")
	s.take(consumer, "b")
}

func TestAPublishCanWaitUntilPaid(t *testing.T) {
	s := newSite(t, "queues: {jobs: }")
	consumer := s.attach("jobs", "")
	waiting := s.later("POST /v1/queues/jobs/messages?wait=1m&until=paid", "a")
	s.do("POST "+consumer+"/ack", tags(s.take(consumer, "a")[0])).expect(204)
	waiting().expect(201, `"paid":true`)
	s.do("POST /v1/queues/jobs/messages?wait=500ms&until=paid", "b").expect(202, `"outcome":"stored","paid":false`)
	s.take(consumer, "b")
}

func TestDrainingEndsTheCallsThatWait(t *testing.T) {
	s := newSite(t, "queues: {full: {limit: 1}, empty: }")
	s.publish("full", "a").expect(201)
	publish := s.later("POST /v1/queues/full/messages?wait=1h", "b")
	poll := s.later("GET "+s.attach("empty", "")+"/deliveries?wait=5m", "")
	s.awaitQueue("full", func(q queue.Stats) bool { return q.WaitingPublishes == 1 })
	s.api.Drain()
	publish().expect(503, "not stored")
	poll().expect(200, `"deliveries":[]`)
}

func TestABatchHasAReceiptForEachMessage(t *testing.T) {
	s := newSite(t, "queues: {jobs: {limit: 3}}")
	s.do("POST /v1/queues/jobs/batch", `{"messages": [{"body": "YQ=="}, {"body": "Yg==", "priority": 9}]}`).expect(201)
	receipts := decode[batchReply](s.do("POST /v1/queues/jobs/batch", `{"messages": [{"id": "c", "delay": "1h"}, {}]}`).expect(207)).Receipts
	if len(receipts) != 2 || receipts[0].ID != "c" || receipts[0].Error != nil || receipts[1].Error.Code != "queue_full" {
		t.Errorf("got %+v", receipts)
	}
	s.do("GET /v1/queues/jobs/messages?id=c", "").expect(200, `"state":"delayed"`, `"headers":{},"body":""`)
	s.take(s.attach("jobs", ""), "b", "a")
}

func TestReleaseRejectAndRedrive(t *testing.T) {
	s := newSite(t, "queues: {jobs: {backoff: 1h}}")
	s.publish("jobs", "a").expect(201)
	consumer := s.attach("jobs", "")
	first := s.take(consumer, "a")[0]
	s.do("POST "+consumer+"/extend", tags(first)).expect(204)
	s.do("POST "+consumer+"/release", tags(first, `"delay": "1ms"`)).expect(204)
	second := s.take(consumer, "a")[0]
	s.do("POST "+consumer+"/return", tags(second)).expect(204)
	third := s.take(consumer, "a")[0]
	if second.Attempt != 2 || third.Attempt != 2 {
		t.Errorf("attempts %d and %d", second.Attempt, third.Attempt)
	}
	s.do("POST "+consumer+"/reject", tags(third, `"detail": "no stock"`)).expect(204)
	s.do("GET /v1/queues/dead-letter/messages", "").expect(200, `"Qengine-Reason":["rejected"]`, "no stock")
	s.do("POST /v1/queues/dead-letter/redrive", `{"dry_run": true}`).expect(200, `"redriven":1`)
	s.do("POST /v1/queues/dead-letter/redrive", "").expect(200, `"targets":{"jobs":1}`)
	fresh := s.take(consumer, "a")[0]
	s.do("POST "+consumer+"/release", tags(fresh)).expect(204)
	if jobs := s.stats().Queues["jobs"]; fresh.Attempt != 1 || jobs.Retrying != 1 {
		t.Errorf("attempt %d, %+v", fresh.Attempt, jobs)
	}
}

func TestALateAckOfAMessageLentAgainIsStale(t *testing.T) {
	s := newSite(t, "queues: {jobs: {ack_wait: 100ms, backoff: 0, max_attempts: 0}}")
	s.publish("jobs", "a").expect(201)
	slow := s.attach("jobs", `{"credit": 1}`)
	late := s.take(slow, "a")[0]
	s.do("POST "+slow+"/credit", `{"credit": 0}`).expect(204)
	s.take(s.attach("jobs", ""), "a")
	s.do("POST "+slow+"/ack", tags(late)).expect(409, "stale_delivery")
}

func TestForwardIsAllOrNothing(t *testing.T) {
	s := newSite(t, "queues: {jobs: , done: {limit: 1}}")
	s.publish("jobs", "a").expect(201)
	consumer := s.attach("jobs", "")
	d := s.take(consumer, "a")[0]
	s.do("POST "+consumer+"/forward", tags(d, `"messages": [{"queue": "done"}, {"queue": "done"}]`)).expect(429)
	if q := s.stats().Queues; q["jobs"].Outstanding != 1 || q["done"].Waiting != 0 {
		t.Errorf("a refused forward changed something: %+v", q)
	}
	s.do("POST "+consumer+"/forward", tags(d, `"messages": [{"queue": "done", "body": "Yg=="}]`)).expect(200, `"outcome":"stored"`)
	if s.take(s.attach("done", ""), "b"); s.stats().Queues["jobs"].Processed != 1 {
		t.Error("the forward did not ack")
	}
}

func TestHistoryCanBeBrowsedAndReplayed(t *testing.T) {
	s := newSite(t, "queues: {news: {topic: true, history: 10}}")
	for _, body := range []string{"a", "b", "c"} {
		s.publish("news", body).expect(201)
	}
	page := decode[queue.Page](s.do("GET /v1/queues/news/history?count=1", "").expect(200))
	next := wire.Tag(page.Next).String()
	if rest := decode[queue.Page](s.do("GET /v1/queues/news/history?from="+next, "").expect(200)); len(page.Entries) != 1 || len(rest.Entries) != 2 {
		t.Fatalf("got %+v and %+v", page, rest)
	}
	s.take(s.attach("news", `{"start": {"position": "`+next+`"}}`), "b", "c")
	oldest := s.attach("news", `{"start": {"oldest": true}}`)
	s.publish("news", "d").expect(201)
	s.take(oldest, "a", "b", "c", "d")
}

func TestANamedConsumerOutlivesItsAttachment(t *testing.T) {
	s := newSite(t, "queues: {}")
	consumer := s.attach("jobs", `{"name": "worker", "declare": {"unmatched": "reject"}}`)
	s.do("GET "+consumer, "").expect(200, `"name":"worker"`, `"lease":"1m"`)
	s.do("HEAD "+consumer+"/deliveries", "").expect(405)
	s.do("DELETE "+consumer, "").expect(204)
	s.publish("jobs", "a").expect(201)
	s.do("POST /v1/selectors/worker/pause", "").expect(204)
	s.do("POST /v1/selectors/worker/credit", `{"credit": 7}`).expect(204)
	if worker := s.stats().Selectors["worker"]; !worker.Paused || worker.Window != 7 {
		t.Errorf("got %+v", worker)
	}
	s.do("POST /v1/selectors/worker/resume", "").expect(204)
	consumer = s.attach("jobs", `{"name": "worker"}`)
	s.take(consumer, "a")
	s.do("DELETE "+consumer+"?forget=true", "").expect(204)
	s.publish("jobs", "b").expect(422)
}

func TestASilentConsumerLosesItsDeliveries(t *testing.T) {
	s := newSite(t, "queues: {jobs: {backoff: 0}}")
	s.publish("jobs", "a").expect(201)
	silent := s.attach("jobs", `{"lease": "50ms"}`)
	s.take(s.attach("jobs", ""), "a")
	s.do("GET "+silent+"/deliveries", "").expect(404)
}

func TestApplyTakesAGraphFile(t *testing.T) {
	s := newSite(t, "queues: {old: }")
	s.do("POST /v1/apply", "queues:\n  a: {ttl: 5}\n  b: {limt: 1}").expect(400, "body:2:", "body:3:")
	s.do("POST /v1/apply", "").expect(400, "empty")
	s.do("POST /v1/apply?dry_run=true", "queues: {new: }").expect(200, `"created":["new"]`, `"removed":["old"]`)
	s.do("GET /v1/queues/old", "").expect(200)
	s.do("POST /v1/apply", `{"queues": {"new": {}}}`).expect(200)
	s.do("GET /v1/queues/old", "").expect(404)
}
