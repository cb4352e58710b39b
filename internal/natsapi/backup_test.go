package natsapi_test

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/backup"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

func rigToBackUp(t *testing.T) *apitest.Rig {
	rig, ctx := apitest.Start(t, apitest.Options{}), apitest.Context(t)
	apitest.OK(t, rig.Engine.DeclareQueue(ctx, "jobs", queue.Config{}))
	for range 3 {
		apitest.OK(t, apitest.Err(rig.Engine.Publish(ctx, "jobs", queue.Message{Body: make([]byte, 500_000)})))
	}
	return rig
}

func TestBackupByPlainRequests(t *testing.T) {
	nc := rigToBackUp(t).Conn()
	ask := func(verb string, at wire.BackupCursor) (answer []byte, refusal string) {
		var body []byte
		if at.ID != "" {
			body, _ = json.Marshal(at)
		}
		reply, err := nc.Request("qengine."+verb, body, apitest.Patience)
		apitest.OK(t, err)
		return reply.Data, reply.Header.Get(micro.ErrorHeader)
	}
	refused := func(verb string, at wire.BackupCursor, words string) {
		t.Helper()
		if _, refusal := ask(verb, at); !strings.Contains(refusal, words) {
			t.Fatalf("%s: got %q, want %q", verb, refusal, words)
		}
	}
	var at wire.BackupCursor
	for range 4 {
		answer, _ := ask(wire.VerbOpenBackup, wire.BackupCursor{})
		apitest.OK(t, json.Unmarshal(answer, &at))
	}
	refused(wire.VerbOpenBackup, wire.BackupCursor{}, "which is the limit")

	var file bytes.Buffer
	for more := true; more; at.Offset = int64(file.Len()) {
		part, refusal := ask(wire.VerbReadBackup, at)
		if again, _ := ask(wire.VerbReadBackup, at); refusal != "" || !bytes.Equal(again, part) {
			t.Fatalf("a read and its repeat differ: %s", refusal)
		}
		file.Write(part)
		more = len(part) > 0
	}
	info, err := backup.Check(&file)
	apitest.OK(t, err)
	apitest.Equal(t, info.Messages, 3)

	refused(wire.VerbReadBackup, wire.BackupCursor{ID: at.ID}, "in order")
	ask(wire.VerbCloseBackup, at)
	refused(wire.VerbReadBackup, at, "no longer under way")
	_, refusal := ask(wire.VerbOpenBackup, wire.BackupCursor{})
	apitest.Equal(t, refusal, "")
}

type restartingWriter struct{ rig *apitest.Rig }

func (w restartingWriter) Write(p []byte) (int, error) {
	w.rig.StopEngine()
	w.rig.StartEngine()
	return len(p), nil
}

func TestBackupNeverSpansARestart(t *testing.T) {
	rig := rigToBackUp(t)
	c, ctx := rig.Client(client.Options{}), apitest.Context(t)
	apitest.Fails(t, apitest.Err(c.Backup(ctx, restartingWriter{rig})), queue.ErrInvalid, "take another")
	apitest.OK(t, apitest.Err(c.Backup(ctx, io.Discard)))
}
