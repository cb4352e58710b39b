package main

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
)

// An exchange is a request, in which {id} is the latest consumer and {tag} its latest delivery.
type exchange struct{ call, body string }

// A conversation fills in what earlier answers have said.
type conversation struct{ id, tag string }

func (c *conversation) fill(text string) string {
	return strings.NewReplacer("{id}", c.id, "{tag}", c.tag).Replace(text)
}

func (c *conversation) hear(answer []byte) {
	var said struct {
		ID, Lease  string
		Deliveries []struct{ Tag string }
	}
	if json.Unmarshal(answer, &said) == nil && said.Lease != "" {
		c.id = said.ID
	}
	if len(said.Deliveries) > 0 {
		c.tag = said.Deliveries[0].Tag
	}
}

const (
	oneTag      = `{"tags": ["{tag}"]}`
	forwardBody = `{"tags": ["{tag}"], "messages": [{"queue": "jobs", "body": "Yg=="}]}`
)

var httpFetch = exchange{"GET /v1/consumers/{id}/deliveries?wait=1m", ""}

// What the console fetches is its own affair, so it is asked for no body.
var httpExchanges = []exchange{
	{"GET /healthz", ""}, {"GET /readyz", ""}, {"GET /metrics", ""}, {"GET /", ""}, {"HEAD /v1/console", ""}, {"HEAD /v1/console/drawing", ""},
	{"POST /v1/apply?dry_run=true", surfaceGraph}, {"GET /v1/graph", ""},
	{"PUT /v1/queues/spare", `{"limit": 1}`}, {"GET /v1/queues/spare", ""},
	{"PUT /v1/queues/news", `{"topic": true}`}, {"POST /v1/queues/news/messages?wait=1m&until=paid", "a"},
	{"POST /v1/queues/spare/messages", "a"}, {"POST /v1/queues/spare/messages", "full"},
	{"POST /v1/queues/spare/batch", `{"messages": [{}]}`}, {"DELETE /v1/queues/spare", ""},
	{"PUT /v1/selectors/s", `{"from": "spare", "move": "jobs", "match": "none"}`}, {"GET /v1/selectors/s", ""},
	{"PUT /v1/selectors/loop", `{"from": "jobs", "move": "orders"}`},
	{"POST /v1/selectors/s/credit", `{"credit": 1}`}, {"POST /v1/selectors/s/pause", ""}, {"POST /v1/selectors/s/resume", ""},
	{"DELETE /v1/selectors/s", ""}, {"DELETE /v1/queues/spare?discard=true", ""}, {"DELETE /v1/producers/none", ""},

	{"POST /v1/queues/orders/messages", "a"}, {"GET /v1/queues/orders/messages?lent=true", ""}, {"GET /v1/queues/orders/why", ""},
	{"POST /v1/queues/jobs/consumers", `{"credit": 1}`}, {"GET /v1/consumers/{id}", ""}, {"POST /v1/consumers/{id}/credit", `{"credit": 1}`},
	httpFetch, {"POST /v1/consumers/{id}/extend", oneTag}, {"POST /v1/consumers/{id}/release", oneTag},
	httpFetch, {"POST /v1/consumers/{id}/return", oneTag},
	httpFetch, {"POST /v1/consumers/{id}/reject", oneTag}, {"POST /v1/queues/dead-letter/redrive", ""},
	httpFetch, {"POST /v1/consumers/{id}/forward", forwardBody},
	httpFetch, {"POST /v1/consumers/{id}/ack", oneTag}, {"POST /v1/consumers/{id}/ack", `{"tags": ["999"]}`},
	{"DELETE /v1/consumers/{id}", ""}, {"GET /v1/consumers/{id}", ""},
	{"GET /v1/queues/jobs/history", ""}, {"POST /v1/queues/jobs/batch", `{"messages": [{}]}`},
	{"GET /v1/stats", ""}, {"GET /v1/audit", ""},
	{"POST /v1/queues/none/messages", ""}, {"GET /v1/none", ""}, {"POST /v1/stats", ""},
}

var offeredParameters = regexp.MustCompile(`is not a parameter of this call.*: it takes ([^"]*)`)

func TestSurfaceOfHTTP(t *testing.T) {
	d, _ := surfaceDaemon(t)
	var r record
	var c conversation
	do := func(e exchange) (status int, mediaType string, answer []byte) {
		method, target, _ := strings.Cut(c.fill(e.call), " ")
		request, err := http.NewRequestWithContext(t.Context(), method, d.HTTP+target, strings.NewReader(c.fill(e.body)))
		succeed(t, err)
		response, err := http.DefaultClient.Do(request)
		succeed(t, err)
		defer response.Body.Close()
		answer, err = io.ReadAll(response.Body)
		succeed(t, err)
		mediaType, _, _ = strings.Cut(response.Header.Get("Content-Type"), ";")
		return response.StatusCode, mediaType, answer
	}
	for _, e := range httpExchanges {
		r.line("%s %s", e.call, strings.Join(strings.Fields(e.body), " "))
		route, _, _ := strings.Cut(e.call, "?")
		_, _, refusal := do(exchange{call: route + "?unknown"})
		if offer := offeredParameters.FindSubmatch(refusal); offer != nil && string(offer[1]) != "none" {
			r.line("  parameters: %s", offer[1])
		}
		status, mediaType, answer := do(e)
		r.line("  %d %s %s %s", status, mediaType, shape(answer), errorCode(answer))
		c.hear(answer)
	}
	r.pin(t, "http.txt")

	for _, route := range inSource(t, "internal/httpapi", `handle\("([A-Z]+ /[^"]*)",`) {
		fits := regexp.MustCompile("^" + regexp.MustCompile(`\{.*?\}`).ReplaceAllString(route, `[^/]+`) + `(\?|$)`)
		if !slices.ContainsFunc(httpExchanges, func(e exchange) bool { return fits.MatchString(strings.Replace(e.call, "HEAD", "GET", 1)) }) {
			t.Errorf("%s is not pinned: add it to httpExchanges", route)
		}
	}
}

func errorCode(answer []byte) string {
	var refusal struct{ Error struct{ Code string } }
	_ = json.Unmarshal(answer, &refusal) // anything else has no code
	return refusal.Error.Code
}

var natsFetch = exchange{"fetch.{id}", `{"wait": "1m"}`}

var natsExchanges = []exchange{
	{"info", ""}, {"graph", ""}, {"apply", `{"queues": {}, "dry_run": true}`},
	{"queue.put.spare", `{"limit": 1}`}, {"queue.get.spare", ""}, {"pub.spare", "a"}, {"pub.spare", "full"}, {"queue.delete.spare", ""},
	{"selector.put.s", `{"from": "spare", "move": "jobs", "match": "none"}`}, {"selector.get.s", ""},
	{"selector.credit.s", `{"credit": 1}`}, {"selector.pause.s", ""}, {"selector.resume.s", ""}, {"selector.delete.s", ""},
	{"queue.delete.spare", `{"discard": true}`}, {"producer.delete.none", ""},

	{"pub.orders", "a"}, {"peek.orders", `{"lent": true}`}, {"consume.jobs", `{"credit": 1}`},
	natsFetch, {"extend.{id}", oneTag}, {"release.{id}", oneTag},
	natsFetch, {"return.{id}", oneTag},
	natsFetch, {"reject.{id}", oneTag}, {"redrive.dead-letter", ""},
	natsFetch, {"forward.{id}", forwardBody},
	natsFetch, {"ack.{id}", oneTag}, {"ack.{id}", `{"tags": ["999"]}`},
	{"pub.jobs", "a"}, {"next.{id}", `{"wait": "1m"}`}, {"close.{id}", ""},
	{"stats", ""}, {"audit", ""}, {"pub.none", ""},
}

func TestSurfaceOfNATS(t *testing.T) {
	d, _ := surfaceDaemon(t)
	nc, err := nats.Connect(d.URL, nats.Timeout(time.Minute))
	succeed(t, err)
	defer nc.Close()
	ask := func(subject, body string) *nats.Msg {
		reply, err := nc.Request(subject, []byte(body), time.Minute)
		succeed(t, err)
		return reply
	}
	var r record
	var service micro.Info
	succeed(t, json.Unmarshal(ask("$SRV.INFO.qengine", "").Data, &service))
	slices.SortFunc(service.Endpoints, func(a, b micro.EndpointInfo) int { return strings.Compare(a.Subject, b.Subject) })
	for _, endpoint := range service.Endpoints {
		r.line("subject %s", regexp.MustCompile(`[A-Z2-7]{26}`).ReplaceAllString(endpoint.Subject, "{random}"))
	}
	var c conversation
	for _, e := range natsExchanges {
		reply := ask("qengine."+c.fill(e.call), c.fill(e.body))
		r.line("qengine.%s %s", e.call, e.body)
		if len(reply.Header) > 0 {
			r.line("  headers: %s %s", strings.Join(slices.Sorted(maps.Keys(reply.Header)), ", "), reply.Header.Get(micro.ErrorCodeHeader))
		}
		r.line("  %s %s", shape(reply.Data), errorCode(reply.Data))
		c.hear(reply.Data)
	}
	r.pin(t, "nats.txt")
}
