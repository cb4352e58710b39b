package config

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/queuegraph/qengine/wsrm"
)

func TestTheWSRMSectionIsStoredWithoutItsSecrets(t *testing.T) {
	t.Setenv("SHIP_PASSWORD", "hush:hush")
	d, err := Parse("graph.yaml", []byte(`
queues: {orders: , packing: , shipped: }
wsrm:
  destinations:
    - {path: /rm/orders.svc/, queue: orders, window: 16, flow_control: no, replies: yes, callbacks: "http://partner/acks"}
  sources:
    - {queue: packing, url: "https://ship/put", version: 1.0, soap: "1.1", addressing: 2004/08, replies: shipped,
       retry: {initial: 2s, max: 1m}, username: ann, password: "${SHIP_PASSWORD}"}
    - {queue: packing, name: second, url: "https://bob:${SHIP_PASSWORD}@ship/put"}
`))
	if err != nil {
		t.Fatal(err)
	}
	annex, err := DecodeAnnex(d.Annex)
	if err != nil || bytes.Contains(d.Annex, []byte("hush")) {
		t.Fatalf("%v: %s", err, d.Annex)
	}
	destination := wsrm.DestinationConfig{Queue: "orders", Name: "rm.orders.svc", Window: 16, NoFlowControl: true, Replies: true, Callbacks: []string{"http://partner/acks"}}
	if got := annex.WSRM.Destinations[0]; got.Path != "/rm/orders.svc" || !reflect.DeepEqual(got.Config(), destination) {
		t.Errorf("got %+v", got)
	}
	for i, want := range []wsrm.SourceConfig{
		{
			Queue: "packing", Name: "packing", URL: "https://ship/put", Version: "1.0", SOAP: "1.1", Addressing: "2004/08", Replies: "shipped",
			Retry: wsrm.Retry{Initial: 2 * time.Second, Max: time.Minute}, Username: "ann", Password: "hush:hush",
		},
		{Queue: "packing", Name: "second", URL: "https://ship/put", Username: "bob", Password: "hush:hush"},
	} {
		if got, err := annex.WSRM.Sources[i].Config(); err != nil || got != want {
			t.Errorf("source %d: %+v, %v", i+1, got, err)
		}
	}
}

func TestMistakesInTheWSRMSection(t *testing.T) {
	t.Setenv("SECRET", "x")
	expectMistakes(t, `queues: {q: }
wsrm:
  destinations:
    - {path: /rm/a, queue: q}
    - {path: /RM/A, queue: q} #! also used on line 4
    - {path: rm/b, queue: q} #! write one such as /rm/orders
    - {path: /v1/c, queue: q} #! belongs to qengine itself
    - {path: /d, queue: qq} #! there is no queue "qq"
    - {path: /e, queue: q, window: 5000} #! use 1 to 4096
    - {path: /f, queue: q, callbacks: [partner]} #! callback 1 is not valid
    - {path: /g, queue: q, inactivity: 0} #! remove the key for its default
    - {queue: q} #! has no path
  sources:
    - {queue: q, url: "http://h/"}
    - {queue: q, url: "http://h/"} #! a name of its own
    - {name: a, queue: q, url: "h/x"} #! url is not valid
    - {name: b, queue: q, url: "http://h/", version: 2} #! use 1.0 or 1.1 or 1.2
    - {name: c, queue: q, url: "http://h/", token: abc} #! stored in the clear
    - {name: d, queue: q, url: "http://h/", password: "${SECRET}"} #! without a username
    - {name: e, queue: q, url: "https://h/", tls: {cert: a.pem}} #! cert and key go together
    - {name: f, queue: q, url: "https://h/", tls: {ca: nowhere.pem}} #! correct its path
    - {name: g, queue: q, url: "http://h/", tls: {server_name: h}} #! no effect on an http URL
    - {name: h, queue: q, url: "http://h/", retry: {min: 2s, max: 1s}} #! min <= initial <= max
    - {name: i, queue: q, url: "http://h/", replies: q} #! the source's own queue
    - {name: j, queue: q, url: "http://h/", acks_to: "http://me/rm/a"} #! also used on line
`)
}
