package main

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/queuegraph/qengine/internal/testbin"
)

var update = flag.Bool("update", false, "rewrite the expected output in testdata")

// A session is what the commands of one script share.
type session struct {
	t      testing.TB
	daemon *testbin.Daemon
}

type sessionKey struct{}

// TestScripts runs testdata/*.txtar against the built binary. Beside testscript's own commands they have:
//
//	serve ARGS...          start a daemon, or kill -9 it and start it again; sets $QENGINE_URL and $HTTP
//	crash                  kill -9 the daemon
//	until REGEXP ARGS...   run qengine ARGS until its output matches
//	status N ARGS...       run qengine ARGS, which must exit with status N
func TestScripts(t *testing.T) {
	binary := testbin.Path(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata", UpdateScripts: *update, RequireUniqueNames: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", filepath.Dir(binary)+string(os.PathListSeparator)+env.Getenv("PATH"))
			// A script without a daemon must not find somebody's real one.
			env.Setenv("QENGINE_URL", "none://")
			env.Values[sessionKey{}] = &session{t: env.T().(testing.TB)}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"serve":  scriptServe,
			"crash":  func(ts *testscript.TestScript, _ bool, _ []string) { ts.Value(sessionKey{}).(*session).daemon.Kill() },
			"until":  scriptUntil,
			"status": scriptStatus,
		},
	})
}

func scriptServe(ts *testscript.TestScript, _ bool, args []string) {
	s := ts.Value(sessionKey{}).(*session)
	if s.daemon == nil {
		s.daemon = testbin.Start(s.t, args...)
	} else {
		s.daemon.Restart(args...)
	}
	ts.Setenv("QENGINE_URL", s.daemon.URL)
	ts.Setenv("HTTP", s.daemon.HTTP)
}

func scriptUntil(ts *testscript.TestScript, _ bool, args []string) {
	want, err := regexp.Compile("(?m)" + args[0])
	ts.Check(err)
	deadline := time.Now().Add(time.Minute)
	for range time.Tick(20 * time.Millisecond) {
		_ = ts.Exec("qengine", args[1:]...) // what it asks about may not exist yet
		if want.MatchString(ts.ReadFile("stdout")) {
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("qengine %s never printed %s", strings.Join(args[1:], " "), args[0])
		}
	}
}

func scriptStatus(ts *testscript.TestScript, _ bool, args []string) {
	if err := ts.Exec("qengine", args[1:]...); err == nil || err.Error() != "exit status "+args[0] {
		ts.Fatalf("it ended with %v, not with status %s", err, args[0])
	}
}
