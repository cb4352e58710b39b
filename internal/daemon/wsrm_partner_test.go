package daemon

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testgsoap"
)

func TestWSRMRelaysBetweenTwoDialectsOfGSOAP(t *testing.T) {
	t.Parallel()
	f := wsrmFiles{t, t.TempDir()}
	sender, receiver := testgsoap.Build(t, "1.0", "1.1"), testgsoap.Build(t, "1.1", "1.2").Serve(t, testgsoap.ServeOptions{})
	d := testbin.Start(t, "-c", f.write("graph.yaml", `
queues: {in: , out: }
selectors: [{name: relay, from: in, move: out}]
wsrm:
  destinations: [{path: /rm/in, queue: in, window: 16}]
  sources: [{queue: out, url: "`+receiver.URL+`", retry: {min: 20ms, max: 500ms}}]
`))
	_, err := sender.Send(t.Context(), d.HTTP+"/rm/in", 12, false)
	f.check(err)
	f.await(d, "all is paid", func(s graph.Stats) bool { return s.Queues["in"].Waiting+s.Queues["in"].Outstanding == 0 })
	if got := receiver.Stop(); !slices.Equal(got, testgsoap.Texts(12)) {
		t.Errorf("delivered %q", got)
	}
}

// hangsUp returns the URL of a server that closes every connection unanswered.
func hangsUp(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	t.Cleanup(server.Close)
	return server.URL
}

func TestWSRMWhyNamesAPeerThatIsFullOrUnreachable(t *testing.T) {
	t.Parallel()
	f := wsrmFiles{t, t.TempDir()}
	const queues = "queues: {lost: , blocked: , in: }\n"
	down, d := hangsUp(t), testbin.Start(t, "-c", f.write("graph.yaml", queues))
	d.Run("apply", f.write("graph.yaml", queues+fmt.Sprintf(`
wsrm:
  destinations: [{path: /rm/in, queue: in, window: 1}]
  sources: [{queue: lost, url: "%s", action: "urn:put"}, {queue: blocked, url: "%s/rm/in", action: "urn:put"}]
`, down, d.HTTP)))
	for _, name := range []string{"lost", "blocked", "blocked"} {
		d.Run("pub", name, "<m/>")
	}
	for _, c := range []struct{ queue, peer, cause string }{{"lost", down, "calling the peer fails"}, {"blocked", d.HTTP, "BufferRemaining 0"}} {
		f.await(d, c.cause, func(s graph.Stats) bool {
			return strings.Contains(s.Selectors["wsrm."+c.queue].Consumer.Status.Trouble, c.cause)
		})
		if why := strings.Join(strings.Fields(d.Run("why", c.queue)), " "); !strings.Contains(why, c.peer) || !strings.Contains(why, c.cause) {
			t.Errorf("why %s says: %s", c.queue, why)
		}
	}
}

func TestWSRMPathsNeedATokenAndARight(t *testing.T) {
	t.Parallel()
	f := wsrmFiles{t, t.TempDir()}
	unused := hangsUp(t)
	d := testbin.Start(t, "-c", f.write("graph.yaml", `
queues: {orders: , packing: }
users:
  - {name: ann, token: ann-secret-token, publish: [orders]}
  - {name: bob, token: bob-secret-token, publish: [orders, packing]}
  - {name: shipper, token: shipper-secret-token, consume: [orders, packing]}
wsrm:
  destinations: [{path: /rm/orders, queue: orders}]
  sources: [{queue: packing, url: "`+unused+`", acks_to: "`+unused+`/rm/acks"}]
`))
	bearer := func(user string) func(*http.Request) {
		return func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+user+"-secret-token") }
	}
	basic := func(user string) func(*http.Request) {
		return func(r *http.Request) { r.SetBasicAuth(user, user+"-secret-token") }
	}
	post := func(path string, sign func(*http.Request), env soap.Envelope, status int) (*soap.Envelope, http.Header) {
		t.Helper()
		env.Dialect = soap.Newest()
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, d.HTTP+path, bytes.NewReader(env.Bytes()))
		f.check(err)
		env.SetHeaders(r.Header)
		sign(r)
		response, err := http.DefaultClient.Do(r)
		f.check(err)
		defer response.Body.Close()
		if response.StatusCode != status {
			t.Fatalf("%s got %s, want %d", path, response.Status, status)
		}
		answer, _ := soap.Read(response.Header, response.Body, 1<<20)
		return answer, response.Header
	}

	create := soap.Envelope{Kind: soap.Create, Control: soap.Control{AcksTo: &soap.Endpoint{Address: soap.Addressing2005.Anonymous()}}}
	if _, header := post("/rm/orders", func(*http.Request) {}, create, 401); !strings.Contains(fmt.Sprint(header.Values("WWW-Authenticate")), "Basic") {
		t.Errorf("the challenge is %v", header)
	}
	post("/rm/orders", basic("nobody"), create, 401)
	post("/rm/orders", bearer("shipper"), create, 403)
	post("/v1/queues/orders/messages", basic("ann"), create, 401)
	created, _ := post("/rm/orders", basic("ann"), create, 200)

	const trace = "00-000000000000000000000000000000a1-00000000000000b1-01"
	message := soap.Envelope{Sequence: &soap.Sequence{ID: created.Control.ID, Number: 1}, Action: "urn:put", Body: []byte("<forged/>")}
	if answer, _ := post("/rm/orders", bearer("bob"), message, 400); answer.Fault.Subcode != soap.UnknownSequence {
		t.Errorf("on ann's sequence bob got %v", answer.Fault)
	}
	message.Body, message.Trace.Parent = []byte("<order/>"), trace
	post("/rm/orders", bearer("ann"), message, 200)
	if got := d.Run("sub", "orders", "--count", "1", "--json", "--token-file", f.write("token", "shipper-secret-token")); !strings.Contains(got, trace) {
		t.Errorf("arrived: %s", got)
	}

	ack := soap.Envelope{Acks: []soap.Ack{{ID: "urn:any", Ranges: soap.UpTo(1)}}}
	post("/rm/acks", bearer("bob"), ack, 403)
	post("/rm/acks", bearer("shipper"), ack, 202)
}
