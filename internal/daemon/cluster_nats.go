package daemon

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/queuegraph/qengine/internal/config"
)

// nowhere is the address that the servers give out for each other. It is not a
// valid host name, so a server that hears of another neither dials it nor looks it up.
const nowhere = "through..qengine"

// A routeEnd joins the embedded NATS server to the node's routes. The server
// could dial only a fixed list, since reloading it forgets every account, and
// would keep a route to a node that hangs. So the nodes connect, and each
// hands its end to its own server as a route that has come in.
type routeEnd struct {
	name, secret string
	// admits is false while clients must stay out.
	admits   func() bool
	clients  server.Authentication
	accounts *accounts
}

func newRouteEnd(engine string, admits func() bool) *routeEnd {
	return &routeEnd{name: engine + "-cluster", secret: rand.Text(), admits: admits}
}

func (r *routeEnd) configure(o *server.Options) {
	r.clients, o.CustomClientAuthentication = o.CustomClientAuthentication, r
	o.Cluster = server.ClusterOpts{
		Name: r.name, Host: "127.0.0.1", Port: server.RANDOM_PORT, Advertise: nowhere + ":1",
		Username: r.name, Password: r.secret, AuthTimeout: natsSignInTimeout.Seconds(),
		PoolSize: -1, Compression: server.CompressionOpts{Mode: server.CompressionOff}, // one plain connection is a whole route
	}
}

// Check keeps other machines out of a node that has not learnt its users yet.
func (r *routeEnd) Check(c server.ClientAuthentication) bool {
	_, overTCP := c.RemoteAddress().(*net.TCPAddr)
	return (!overTCP || r.admits()) && r.clients.Check(c)
}

// routeConnect is the CONNECT of NATS's cluster protocol.
type routeConnect struct {
	Echo     bool   `json:"echo"`
	Verbose  bool   `json:"verbose"`
	Pedantic bool   `json:"pedantic"`
	Headers  bool   `json:"headers"`
	User     string `json:"user"`
	Pass     string `json:"pass"`
	Name     string `json:"name"`
	Cluster  string `json:"cluster"`
}

// carry passes a peer's bytes to the server and back, until either ends or ctx does.
func (r *routeEnd) carry(ctx context.Context, peer string, remote net.Conn) {
	address := r.accounts.server.ClusterAddr()
	if address == nil {
		return // the server has stopped
	}
	local, err := new(net.Dialer).DialContext(ctx, "tcp", address.String())
	if err != nil {
		return // the route is made again
	}
	ctx, end := context.WithCancel(ctx)
	defer end()
	context.AfterFunc(ctx, func() { _, _ = local.Close(), remote.Close() })
	connect, _ := json.Marshal(routeConnect{Echo: true, Headers: true, User: r.name, Pass: r.secret, Name: peer, Cluster: r.name})
	if _, err := fmt.Fprintf(local, "CONNECT %s\r\n", connect); err != nil {
		return
	}
	go func() {
		defer end()
		_, _ = io.Copy(remote, local)
	}()
	_, _ = io.Copy(local, remote)
}

// registerAccounts reports whether any of the annex's accounts is new. The
// server has then dropped what its routes said of it, and they must say it again.
func (m *member) registerAccounts(annex config.Annex) (fresh bool) {
	if m.routes == nil {
		return false
	}
	register := func(account string) {
		_, isNew := m.routes.accounts.server.LookupOrRegisterAccount(account)
		fresh = fresh || isNew
	}
	for i := range annex.Users {
		register(accountOf(&annex.Users[i]))
	}
	for _, route := range guardedRoutes(annex) {
		register(accountOfRoute(route))
	}
	return fresh
}

// guardedRoutes returns the bridges that have accounts of their own.
func guardedRoutes(annex config.Annex) []natsRoute {
	if len(annex.Users) == 0 {
		return nil
	}
	return natsRoutes(annex)
}

// linkBridges opens the bridges' subjects to this server's clients, wherever the
// bridges run: a message changes accounts only on the server that it enters.
func (m *member) linkBridges(annex config.Annex) error {
	if m.routes == nil {
		return nil
	}
	return m.routes.accounts.addRoutes(guardedRoutes(annex)...)
}
