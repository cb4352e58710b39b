package metrics_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/metrics"
	"github.com/queuegraph/qengine/internal/testbin"
)

var (
	metricName = regexp.MustCompile(`qengine_[a-z_]+`)
	// A label is named in a matcher, or in an annotation's template.
	labelName = regexp.MustCompile(`(\w+)!?="|\$labels\.(\w+)`)
)

func checkAlertRules(t *testing.T, scraped string) {
	node := httptest.NewRecorder()
	must(t, metrics.ServeNode(node, httptest.NewRequest(http.MethodGet, "/metrics", nil), cluster.Status{}, nil))
	scraped += node.Body.String()
	var file struct {
		Groups []struct {
			Name  string
			Rules []struct {
				Alert, Expr, For    string
				Labels, Annotations map[string]string
			}
		}
	}
	decoder := yaml.NewDecoder(strings.NewReader(readFile(t, "deploy", "alerts.yaml")))
	decoder.KnownFields(true)
	if must(t, decoder.Decode(&file)); len(file.Groups) == 0 {
		t.Fatal("there are no rules")
	}
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			series := `{job="",instance=""}` // which Prometheus adds
			for _, name := range metricName.FindAllString(rule.Expr, -1) {
				found := regexp.MustCompile(`(?m)^` + name + `[{ ].*`).FindString(scraped)
				if series += found; found == "" {
					t.Errorf("%s names %s, which does not exist", rule.Alert, name)
				}
			}
			for _, match := range labelName.FindAllStringSubmatch(rule.Expr+rule.Annotations["summary"]+rule.Annotations["description"], -1) {
				if label := match[1] + match[2]; !regexp.MustCompile(`[{,]` + label + `="`).MatchString(series) {
					t.Errorf("%s names the label %s, which its metrics do not have", rule.Alert, label)
				}
			}
			if !strings.Contains(readFile(t, "docs", "monitoring.md"), "`"+rule.Alert+"`") {
				t.Errorf("docs/monitoring.md lacks %s", rule.Alert)
			}
		}
	}
}

func checkManual(t *testing.T, scraped string) {
	manual := readFile(t, "docs", "monitoring.md")
	for _, match := range regexp.MustCompile(`# TYPE qengine_(?:queue_|selector_)?(\w+)`).FindAllStringSubmatch(scraped, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("docs/monitoring.md lacks %s", match[0])
		}
	}
	for _, name := range metricName.FindAllString(manual, -1) {
		if !strings.Contains(scraped, name) {
			t.Errorf("docs/monitoring.md names %s, which does not exist", name)
		}
	}
}

// checkLog demands a JSON record on every line after the greeting, with names in attributes.
func checkLog(t *testing.T, d *testbin.Daemon) {
	d.Signal(syscall.SIGHUP)
	d.AwaitOutput("discarded")
	d.Stop()
	_, log, _ := strings.Cut(d.Output(), "qengine stats\n")
	named := false
	for line := range strings.Lines(strings.TrimSpace(log)) {
		var record struct {
			Time                      time.Time
			Level, Msg, Queue, Reason string
		}
		if err := json.Unmarshal([]byte(line), &record); err != nil || record.Time.IsZero() || record.Level == "" || record.Msg == "" {
			t.Errorf("this is not a record (%v): %s", err, line)
		}
		named = named || record.Queue == "audit" && record.Reason == "overflow"
	}
	if !named {
		t.Errorf("no record has the queue and reason of the discards:\n%s", d.Output())
	}
}

func TestTheUnitsCommandServesAndReloads(t *testing.T) {
	unit := readFile(t, "deploy", "qengine.service")
	flags := regexp.MustCompile(`(?m)^ExecStart=/usr/local/bin/qengine serve (.*) \$QENGINE_FLAGS$`).FindStringSubmatch(unit)
	if flags == nil || !strings.Contains(unit, "-HUP $MAINPID") {
		t.Fatal("the unit does not start qengine serve, or does not reload it with SIGHUP")
	}
	dir := t.TempDir()
	file := filepath.Join(dir, "graph.yaml")
	must(t, os.WriteFile(file, []byte("queues: {jobs: }"), 0o600))
	moved := strings.NewReplacer("/etc/qengine", dir, "/var/lib/qengine", filepath.Join(dir, "data")).Replace(flags[1])
	d := testbin.Start(t, strings.Fields(moved)...)
	must(t, os.WriteFile(file, []byte("queues: {jobs: , more: , yet-more: }"), 0o600))
	d.Signal(syscall.SIGHUP)
	d.AwaitOutput(`"queues":{"created":2`)
	d.Stop()
}
