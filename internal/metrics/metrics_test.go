package metrics_test

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/queue"
)

const (
	patience   = time.Minute
	adminToken = "token-of-the-admin"
)

const shop = `
queues: {orders: {limit: 20}, packing: , audit: {limit: 5}, idle: }
selectors:
  - {name: pack, from: orders, move: packing, credit: 8}
  - {name: tap, from: orders, copy: audit}
  - {name: large, from: orders, filter: "body.total > 100", copy: idle}
nats:
  in: [{subject: shop.idle, queue: idle}]
users:
  - {name: root, token: ` + adminToken + `, admin: true}
  - {name: auditor, token: token-of-the-auditor, consume: [audit]}
`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serve(t *testing.T, file string, args ...string) *testbin.Daemon {
	t.Helper()
	path := filepath.Join(t.TempDir(), "graph.yaml")
	must(t, os.WriteFile(path, []byte(file), 0o600))
	return testbin.Start(t, append([]string{"-c", path}, args...)...)
}

func connect(t *testing.T, url string) *client.Client {
	t.Helper()
	c, err := client.Connect(t.Context(), url, client.Options{})
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func call(t *testing.T, method, url, body string, header http.Header) (int, string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	must(t, err)
	request.Header, request.Close = header, true
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(answer)
}

func scrape(t *testing.T, d *testbin.Daemon, token string) (int, string) {
	t.Helper()
	return call(t, http.MethodGet, d.HTTP+"/metrics", "", http.Header{"Authorization": {"Bearer " + token}})
}

func readFile(t *testing.T, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(testenv.Root(t), filepath.Join(path...)))
	must(t, err)
	return string(content)
}

// busyShop returns a daemon in which every metric has a series, and the name of a consumer that was given none.
func busyShop(t *testing.T) (d *testbin.Daemon, nameless string) {
	d = serve(t, shop, "--log-format", "json")
	c := connect(t, strings.Replace(d.URL, "://", "://"+adminToken+"@", 1))
	for i := range 22 {
		if _, err := c.Publish(t.Context(), "orders", queue.Message{Body: []byte("not JSON")}); (err != nil) != (i >= 20) {
			t.Fatalf("publish %d: %v", i, err)
		}
	}
	packer, err := c.Consume(t.Context(), "packing", client.ConsumerConfig{Name: "packer", Credit: 3})
	must(t, err)
	first, err := packer.Next(t.Context())
	must(t, err)
	must(t, first.Reject("broken"))
	second, err := packer.Next(t.Context())
	must(t, err)
	must(t, second.ConfirmAck(t.Context()))
	other, err := c.Consume(t.Context(), "idle", client.ConsumerConfig{Credit: 7})
	must(t, err)
	return d, other.Name()
}

func valueOf(t *testing.T, text, series string) float64 {
	t.Helper()
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (.*)$`).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("there is no series %s", series)
	}
	value, err := strconv.ParseFloat(match[1], 64)
	must(t, err)
	return value
}

func TestAScrapeOfABusyDaemon(t *testing.T) {
	d, nameless := busyShop(t)
	_, text := scrape(t, d, adminToken)

	t.Run("tells the books", func(t *testing.T) {
		for series, want := range map[string]float64{
			`qengine_accepted_messages_total`:                                                              20,
			`qengine_queue_waiting_messages{queue="orders"}`:                                               10,
			`qengine_queue_outstanding_messages{queue="orders"}`:                                           8,
			`qengine_queue_state_messages{queue="packing",state="ready"}`:                                  5,
			`qengine_queue_size_bytes{queue="audit"}`:                                                      40,
			`qengine_queue_full{queue="audit"}`:                                                            1,
			`qengine_queue_oldest_message_age_seconds{queue="idle"}`:                                       0,
			`qengine_queue_refused_messages_total{queue="orders",reason="overflow"}`:                       2,
			`qengine_queue_discarded_messages_total{queue="audit",reason="overflow"}`:                      15,
			`qengine_queue_exceptions_total{queue="packing",reason="rejected"}`:                            1,
			`qengine_queue_consumers{queue="idle"}`:                                                        1,
			`qengine_queue_consumer_credit_messages{queue="idle"}`:                                         7,
			`qengine_selector_credit_messages{queue="orders",selector="pack"}`:                             0,
			`qengine_selector_lent_messages_total{queue="orders",selector="pack"}`:                         10,
			`qengine_selector_paid_messages_total{queue="orders",selector="pack"}`:                         2,
			`qengine_selector_window_messages{queue="packing",selector="packer"}`:                          3,
			`qengine_selector_filter_errors_total{queue="orders",selector="large"}`:                        20,
			`qengine_selector_info{operation="copy",queue="orders",selector="tap",target="audit",when=""}`: 1,
		} {
			if got := valueOf(t, text, series); got != want {
				t.Errorf("%s is %v, want %v", series, got, want)
			}
		}
		for _, series := range []string{
			`qengine_queue_oldest_message_age_seconds{queue="orders"}`, `qengine_queue_oldest_delivery_age_seconds{queue="packing"}`,
			`qengine_commit_duration_seconds_count`, `qengine_commit_duration_seconds_sum`, `go_goroutines`,
		} {
			if got := valueOf(t, text, series); got <= 0 || got > 3600 {
				t.Errorf("%s is %v", series, got)
			}
		}
		if strings.Contains(text, nameless) {
			t.Errorf("the nameless consumer %s has series of its own", nameless)
		}
	})

	t.Run("follows the naming conventions", func(t *testing.T) {
		problems, err := promlint.New(strings.NewReader(text)).Lint()
		must(t, err)
		for _, p := range problems {
			t.Errorf("%s: %s", p.Metric, p.Text)
		}
	})

	t.Run("shows a user their own queues", func(t *testing.T) {
		if status, _ := scrape(t, d, "wrong"); status != http.StatusUnauthorized {
			t.Errorf("a wrong token got %d", status)
		}
		if _, own := scrape(t, d, "token-of-the-auditor"); valueOf(t, own, `qengine_queue_waiting_messages{queue="audit"}`) != 5 || strings.Contains(own, "orders") {
			t.Errorf("the auditor sees:\n%s", own)
		}
	})

	t.Run("has all that the alert rules name", func(t *testing.T) { checkAlertRules(t, text) })
	t.Run("is documented", func(t *testing.T) { checkManual(t, text) })
	t.Run("leaves a structured log", func(t *testing.T) { checkLog(t, d) })
}
