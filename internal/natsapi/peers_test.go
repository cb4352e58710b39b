package natsapi_test

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/internal/natsapi"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// runIn runs a program in dir, with more environment, and returns what it printed and what it logged.
func runIn(t *testing.T, dir string, env []string, program string, args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(t.Context(), 4*apitest.Patience)
	defer cancel()
	var out, log bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, append(os.Environ(), env...), &out, &log
	err = cmd.Run()
	return out.String(), log.String(), err
}

func TestTheOfficialJavaScriptClient(t *testing.T) {
	t.Parallel()
	node, npm, dir := testenv.Tool(t, "node", "Node.js 20"), testenv.Tool(t, "npm", "npm"), t.TempDir()
	apitest.OK(t, os.CopyFS(dir, os.DirFS("testdata/js")))
	if _, log, err := runIn(t, dir, nil, npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline", "--fetch-retries=0", "--no-update-notifier"); err != nil {
		testenv.Missing(t, "npm cannot install the NATS client: "+err.Error()+"\n"+log)
	}
	for script, want := range map[string]string{"protocol.js": "passed\n", "worker.js": "{ id: 'job-1', outcome: 'stored' }\nhello\n"} {
		rig := apitest.Start(t, apitest.Options{})
		got, log, err := runIn(t, dir, []string{"QENGINE_URL=" + rig.URL, "NO_COLOR=1"}, node, script)
		if err != nil || got != want {
			t.Errorf("%s printed %q and ended with %v:\n%s", script, got, err, log)
		}
	}
}

func TestTheManualShowsTheScriptThatIsTested(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "nats-protocol.md"))
	apitest.OK(t, err)
	script, err := os.ReadFile("testdata/js/worker.js")
	apitest.OK(t, err)
	if _, code, _ := bytes.Cut(script, []byte("\n")); !bytes.Contains(manual, code) {
		t.Error("docs/nats-protocol.md does not hold testdata/js/worker.js")
	}
}

func TestTheNATSCommandLine(t *testing.T) {
	t.Parallel()
	program, home := testenv.Tool(t, "nats", "github.com/nats-io/natscli/nats@v0.5.0"), t.TempDir()
	c := newCaller(t, queue.Config{}, apitest.Options{API: natsapi.Options{Version: "v1.2.3"}})
	nats := func(args ...string) string {
		t.Helper()
		stdout, stderr, err := runIn(t, home, []string{"XDG_CONFIG_HOME=" + home}, program, append([]string{"--no-context", "--server", c.URL, "--timeout", "30s"}, args...)...)
		if err != nil {
			t.Fatalf("nats %s: %v\n%s%s", args, err, stdout, stderr)
		}
		return stdout + stderr
	}
	request := func(args ...string) []byte {
		t.Helper()
		return []byte(strings.TrimSpace(nats(append([]string{"request", "--raw"}, args...)...)))
	}
	mentions := func(text string, patterns ...string) {
		t.Helper()
		for _, pattern := range patterns {
			if !regexp.MustCompile(pattern).MatchString(text) {
				t.Fatalf("%s is not in:\n%s", pattern, text)
			}
		}
	}

	apitest.Equal(t, string(request("qengine.pub.q", "hello", "-H", "Qengine-Id:job-1", "-H", "Region:eu")), `{"id":"job-1","outcome":"stored"}`)
	id := decode[wire.ConsumerReply](t, request("qengine.consume.q", `{"credit": 8}`)).ID
	mentions(nats("request", "qengine.next."+id, patiently), "Qengine-Tag: 1", "Qengine-Id: job-1", "Region: eu", "hello")
	apitest.Equal(t, string(request("qengine.ack."+id, `{"tags": ["1"]}`)), "{}")
	apitest.Equal(t, c.stats("q").Processed, 1)
	c.refused(c.request("pub.nowhere", nil, ""), "404", "nowhere")

	mentions(nats("micro", "ls"), `qengine\W+1\.2\.3`)
	stats := decode[[]micro.Stats](t, []byte(nats("micro", "stats", "qengine", "--json")))
	pub := stats[0].Endpoints[0]
	apitest.Equal(t, pub.Subject, "qengine.pub.>")
	apitest.Equal(t, pub.NumRequests, 2)
	apitest.Equal(t, string(bytes.Join(bytes.Fields(pub.Data), nil)), `{"errors":1}`)
}
