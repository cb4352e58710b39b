package config

import (
	"bytes"
	"testing"
	"time"

	"github.com/queuegraph/qengine/bridge"
	"github.com/queuegraph/qengine/credit"
)

func TestTheNATSSectionIsStoredWithoutItsSecrets(t *testing.T) {
	t.Setenv("FAR_TOKEN", "hush")
	d, err := Parse("graph.yaml", []byte(`
queues: {orders: , audit: }
nats:
  in:
    - {subject: "shop.*.>", queue: orders, queue_group: engines, replies: yes}
    - {stream: ORDERS, subject: "shop.eu.>", queue: orders, credit: 0, domain: hub, url: "nats://ann:${FAR_TOKEN}@far:4222"}
  out:
    - {queue: audit, subject: "log.@address", confirm: Stream, timeout: 2s, match: "a.>", credit: 5}
    - {queue: audit, name: link, subject: far.pub.audit, token: "${FAR_TOKEN}"}
`))
	if err != nil {
		t.Fatal(err)
	}
	annex, err := DecodeAnnex(d.Annex)
	if err != nil || bytes.Contains(d.Annex, []byte("hush")) {
		t.Fatalf("%v: %s", err, d.Annex)
	}
	in, out := annex.NATS.In, annex.NATS.Out
	if got := in[0].SubjectConfig(); got != (bridge.FromSubjectConfig{Name: "orders.shop.any.all", Queue: "orders", Subject: "shop.*.>", QueueGroup: "engines", Replies: true}) {
		t.Errorf("got %+v", got)
	}
	if got := in[1].StreamConfig(); got != (bridge.FromStreamConfig{Name: "orders.ORDERS", Queue: "orders", Stream: "ORDERS", Subject: "shop.eu.>", Domain: "hub", Credit: credit.None}) {
		t.Errorf("got %+v", got)
	}
	if got := out[0].Config(); got != (bridge.ToSubjectConfig{
		Name: "audit.log.address", Queue: "audit", Subject: "log.@address", Confirm: bridge.ConfirmStream, Timeout: 2 * time.Second, Match: "a.>", Credit: 5,
	}) {
		t.Errorf("got %+v", got)
	}
	if login, err := in[1].Login(); err != nil || login.URL != "nats://ann:hush@far:4222" {
		t.Errorf("got %+v, %v", login, err)
	}
	if login, err := out[1].Login(); err != nil || login.Token != "hush" {
		t.Errorf("got %+v, %v", login, err)
	}
}

func TestMistakesInTheNATSSection(t *testing.T) {
	t.Setenv("SECRET", "x")
	expectMistakes(t, `queues: {q: , r: }
nats:
  in:
    - {subject: "a.>", queue: q}
    - {subject: "a.>", queue: q} #! a name of its own
    - {subject: "a..b", queue: q} #! the subject "a..b" is not valid
    - {subject: "b.>.c", queue: q} #! > must be the last token
    - {subject: c, queue: qq} #! there is no queue "qq"
    - {queue: q} #! no subject or stream
    - {subject: d} #! has no queue
    - {subject: e, queue: q, credit: 5} #! is for a bridge from a stream
    - {stream: S, queue: q, replies: true} #! is for a bridge from a subject
    - {stream: S.T, queue: q} #! cannot name a JetStream stream
    - {subject: f, queue: q, token: "${SECRET}"} #! add url
    - {subject: g, queue: q, url: "http://h"} #! url is not valid
    - {subject: h, queue: q, url: "nats://ann:plain@h"} #! stored in the clear
    - {subject: i, queue: q, url: "nats://h", creds: nowhere.creds} #! correct its path
    - {subject: j, queue: q, tls: {server_name: h}} #! add url
  out:
    - {queue: q, subject: a.b} #! would feed itself
    - {queue: q, subject: "@address"} #! would feed itself
    - {queue: q, subject: a.c, match: x}
    - {queue: q, subject: a.d, url: "nats://elsewhere"}
    - {queue: r, subject: a.b}
    - {queue: r, subject: "k.*"} #! has a wildcard
    - {queue: r, subject: l, confirm: ack} #! use none or reply or stream
    - {queue: r, subject: m, timeout: 1s} #! no effect without a confirmation
    - {queue: r, subject: n, token: "${SECRET}"} #! or to another engine
    - {queue: r, subject: o, credit: 100000} #! use 0 to 65536
    - {queue: r} #! has no subject
`)
}
