package client_test

import (
	"net"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/natsapi"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

func connectFails(t *testing.T, url string, options client.Options, want error, words ...string) {
	t.Helper()
	options.NATS = append(options.NATS, nats.Timeout(apitest.Patience))
	_, err := client.Connect(apitest.Context(t), url, options)
	if apitest.Fails(t, err, want, words...); strings.Contains(err.Error(), "secret") {
		t.Fatalf("the error shows a secret: %v", err)
	}
}

func withLogin(url, login string) string { return strings.Replace(url, "://", "://"+login+"@", 1) }

func TestWhatIsMissingIsNamed(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	apitest.OK(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	address := listener.Addr().String()
	connectFails(t, "nats://secret@"+address, client.Options{}, client.ErrUnavailable, address, "qengine serve")
	connectFails(t, "nats://secret@"+address+":port", client.Options{}, client.ErrInvalid, "not a NATS URL")

	rig := apitest.Start(t, apitest.Options{API: natsapi.Options{Name: "billing"}})
	connectFails(t, rig.URL, client.Options{}, client.ErrUnavailable, `there is no engine "qengine"`)
	connectFails(t, rig.URL, client.Options{Name: "a.b"}, client.ErrInvalid, "cannot name an engine")
	apitest.Equal(t, rig.Client(client.Options{Name: "billing"}).ID(), rig.Engine.ID())
}

func TestADeniedPermissionIsNamed(t *testing.T) {
	t.Parallel()
	deny := func(subject string) *server.SubjectPermission {
		return &server.SubjectPermission{Deny: []string{subject}}
	}
	rig := apitest.Start(t, apitest.Options{
		NATS: server.Options{Users: []*server.User{
			{Username: "engine", Password: "secret"},
			{Username: "mute", Password: "secret", Permissions: &server.Permissions{Publish: deny("qengine.>")}},
			{Username: "halfway", Password: "secret", Permissions: &server.Permissions{Publish: deny("qengine.stream.*")}},
			{Username: "deaf", Password: "secret", Permissions: &server.Permissions{Subscribe: deny("_INBOX.>")}},
			{Username: "least", Password: "secret", Permissions: &server.Permissions{
				Publish:   &server.SubjectPermission{Allow: []string{"qengine.session", "qengine.stream.*"}},
				Subscribe: &server.SubjectPermission{Allow: []string{"_INBOX_least.>"}},
			}},
		}},
		Conn: []nats.Option{nats.UserInfo("engine", "secret")},
	})
	connectFails(t, withLogin(rig.URL, "engine:wrong-secret"), client.Options{}, client.ErrUnauthorized, "refused the credentials")
	for user, subject := range map[string]string{"mute": "qengine.session", "halfway": "qengine.stream.", "deaf": "_INBOX."} {
		connectFails(t, withLogin(rig.URL, user+":secret"), client.Options{}, client.ErrForbidden, subject, "permissions")
	}
	c := apitest.Connect(t, withLogin(rig.URL, "least:secret"), client.Options{NATS: []nats.Option{nats.CustomInboxPrefix("_INBOX_least")}})
	apitest.OK(t, c.DeclareQueue(apitest.Context(t), "q", queue.Config{}))
}

func TestAUserHasTheirRightsAsTheyAreNow(t *testing.T) {
	t.Parallel()
	ann := access.User{Name: "ann", TokenHash: access.HashToken("ann-secret"), Publish: []string{"q"}, Consume: []string{"q"}}
	bob := access.User{Name: "bob", TokenHash: access.HashToken("bob-secret"), Consume: []string{"q"}}
	var users access.Policy
	users.Set([]access.User{ann, bob})
	rig, ctx := apitest.Start(t, apitest.Options{API: natsapi.Options{Authenticate: users.Authenticate}}), apitest.Context(t)
	apitest.OK(t, rig.Engine.DeclareQueue(ctx, "q", queue.Config{}))
	apitest.OK(t, rig.Engine.DeclareQueue(ctx, "payroll", queue.Config{}))
	connectFails(t, rig.URL, client.Options{}, client.ErrUnauthorized, "token")
	connectFails(t, rig.URL, client.Options{Token: "wrong-secret"}, client.ErrUnauthorized, "token")

	c := rig.Client(client.Options{Token: "ann-secret"})
	receipts, err := c.PublishBatch(ctx, "q", []queue.Message{{ReturnAddress: "payroll"}, {}})
	apitest.Fails(t, err, client.ErrForbidden, "return address")
	apitest.Equal(t, receipts[1].Outcome, queue.Stored)
	consumer, err := c.Consume(ctx, "q", client.ConsumerConfig{})
	apitest.OK(t, err)
	d, err := consumer.Next(ctx)
	apitest.OK(t, err)
	apitest.Equal(t, d.ID, receipts[1].ID)
	for _, err := range []error{
		apitest.Err(c.Publish(ctx, "payroll", queue.Message{})),
		apitest.Err(c.Produce(ctx, "payroll", client.ProducerConfig{})),
		apitest.Err(c.Consume(ctx, "payroll", client.ConsumerConfig{})),
		apitest.Err(c.Peek(ctx, "payroll", queue.PeekOptions{})),
		apitest.Err(d.Forward(ctx, edge.Outgoing{Queue: "payroll"})),
		c.DeleteQueue(ctx, "payroll", queue.DeleteOptions{}),
	} {
		apitest.Fails(t, err, client.ErrForbidden, "ann", "payroll")
	}
	apitest.Fails(t, apitest.Err(rig.Client(client.Options{Token: "bob-secret"}).ResumeConsumer(ctx, consumer.ID())), client.ErrForbidden, "another user")

	users.Set([]access.User{bob})
	apitest.Fails(t, d.ConfirmAck(ctx), client.ErrUnauthorized)
	apitest.Fails(t, apitest.Err(c.Publish(ctx, "q", queue.Message{})), client.ErrUnauthorized)
}

func TestNewLeavesTheConnectionOpenAndEndsWithIt(t *testing.T) {
	t.Parallel()
	nc, ctx := apitest.Start(t, apitest.Options{}).Conn(), apitest.Context(t)
	c, err := client.New(ctx, nc, client.Options{})
	apitest.OK(t, err)
	apitest.OK(t, c.Close())
	apitest.Equal(t, nc.NumSubscriptions(), 0)

	c, err = client.New(ctx, nc, client.Options{})
	apitest.OK(t, err)
	defer c.Close()
	nc.Close()
	apitest.Eventually(t, "the client ends", func() bool { return c.Err() != nil })
	apitest.Fails(t, apitest.Err(c.Stats(ctx)), client.ErrUnavailable, "connection is closed")
}
