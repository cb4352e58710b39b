package client_test

import (
	"errors"
	"log"
	"os"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/natsapi"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
)

func TestMain(m *testing.M) {
	if err := serveExamples(); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

// serveExamples starts the engine that the examples find in QENGINE_URL. It ends with the process.
func serveExamples() error {
	system, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, NoLog: true, NoSigs: true})
	if err != nil {
		return err
	}
	if system.Start(); !system.ReadyForConnections(apitest.Patience) {
		return errors.New("the NATS server did not start")
	}
	nc, err := nats.Connect(system.ClientURL(), nats.Timeout(apitest.Patience))
	if err != nil {
		return err
	}
	e, err := engine.Open("", engine.Options{InMemory: true})
	if err != nil {
		return err
	}
	if _, err := natsapi.Start(nc, e, natsapi.Options{}); err != nil {
		return err
	}
	return os.Setenv("QENGINE_URL", system.ClientURL())
}
