package daemon

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/queuegraph/qengine/internal/access"
)

// accounts keeps the users of the embedded server apart. Each lives in a NATS
// account of its own, where the engine answers on a connection of its own. So
// a request's connection says who sent it, any inbox is private, and a client
// needs nothing but its token. Each bridge has an account too, linked to those
// of the users with the right on its queue. Without users, all share the global account.
//
// The server cannot unlink accounts. An account's name therefore depends on all
// that decides its links, and a user who is changed moves to another one.
type accounts struct {
	server   *server.Server
	engine   string
	policy   *access.Policy
	logger   *slog.Logger
	refusals *rate.Limiter

	mu      sync.Mutex
	inUse   map[string]bool         // accounts that clients have signed in to
	tickets map[string]*server.User // of the daemon's own connections, by the hash of a random token
	routes  map[natsRoute]*server.Account
	linked  map[[2]*server.Account]bool
}

func newAccounts(engine string, policy *access.Policy, logger *slog.Logger) *accounts {
	return &accounts{
		engine: engine, policy: policy, logger: logger, refusals: rate.NewLimiter(1, 10),
		inUse: map[string]bool{}, tickets: map[string]*server.User{},
		routes: map[natsRoute]*server.Account{}, linked: map[[2]*server.Account]bool{},
	}
}

// accountOf returns the name of the user's account.
func accountOf(u *access.User) string {
	if u.Name == "" {
		return server.DEFAULT_GLOBAL_ACCOUNT
	}
	return fmt.Sprintf("user-%.16x", sha256.Sum256(fmt.Appendf(nil, "%q", *u)))
}

func (a *accounts) account(name string) *server.Account {
	account, _ := a.server.LookupOrRegisterAccount(name)
	return account
}

// Check signs a client in. Clients differ in which field they put the token of nats://TOKEN@host.
func (a *accounts) Check(c server.ClientAuthentication) bool {
	sent := c.GetOpts()
	token := cmp.Or(sent.Token, sent.Password, sent.Username)
	a.mu.Lock()
	defer a.mu.Unlock()
	if own, ok := a.tickets[access.HashToken(token)]; ok {
		c.RegisterUser(own)
		return true
	}
	u, err := a.policy.Authenticate(token)
	if err != nil {
		if a.refusals.Allow() {
			a.logger.Warn("refused a NATS client without a valid token", "from", fmt.Sprint(c.RemoteAddress()))
		}
		return false
	}
	user := &server.User{Username: cmp.Or(u.Name, "anyone"), Account: a.account(accountOf(u))}
	if u.Name != "" {
		user.Permissions = &server.Permissions{Subscribe: &server.SubjectPermission{Deny: []string{a.engine + ".>"}}}
	}
	a.inUse[user.Account.Name] = true
	c.RegisterUser(user)
	return true
}

// callers returns each user, or Anyone.
func callers(policy *access.Policy) []*access.User {
	users := policy.Users()
	if len(users) == 0 {
		return []*access.User{access.Anyone()}
	}
	all := make([]*access.User, len(users))
	for i := range users {
		all[i] = &users[i]
	}
	return all
}

func (a *accounts) admitUsers() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.link()
}

func (a *accounts) evictUsers() error {
	a.mu.Lock()
	current := map[string]bool{}
	for _, u := range callers(a.policy) {
		current[accountOf(u)] = true
	}
	var stale []string
	for name := range a.inUse {
		if !current[name] {
			stale = append(stale, name)
			delete(a.inUse, name)
		}
	}
	a.mu.Unlock()
	var errs []error
	for _, name := range stale {
		connections, err := a.server.Connz(&server.ConnzOptions{Account: name, Limit: math.MaxInt32})
		if err != nil {
			errs = append(errs, err)
			continue
		}
		for _, c := range connections.Conns {
			_ = a.server.DisconnectClientByID(c.Cid) // it may have left by itself
		}
	}
	return errors.Join(errs...)
}

// link lets messages and their replies pass between each bridge and the users with the right on its queue.
func (a *accounts) link() error {
	var errs []error
	users := a.policy.Users()
	for route, bridge := range a.routes {
		for i := range users {
			right := access.Consume
			if route.Inbound {
				right = access.Publish
			}
			if !users[i].Can(right, route.Queue) {
				continue
			}
			from, to := bridge, a.account(accountOf(&users[i]))
			if route.Inbound {
				from, to = to, from
			}
			if a.linked[[2]*server.Account{from, to}] {
				continue
			}
			err := cmp.Or(to.AddServiceExport(route.Subject, nil), from.AddServiceImport(to, route.Subject, ""))
			if a.linked[[2]*server.Account{from, to}] = err == nil; err != nil {
				errs = append(errs, fmt.Errorf("cannot open the subject %s to user %s: %w", route.Subject, users[i].Name, err))
			}
		}
	}
	return errors.Join(errs...)
}

func (a *accounts) doors() []door {
	var doors []door
	for _, u := range callers(a.policy) {
		name := accountOf(u)
		doors = append(doors, door{
			key: name,
			open: func() (*nats.Conn, error) {
				return a.connect(&server.User{Username: a.engine, Account: a.account(name)}, nats.Name(a.engine))
			},
			authenticate: func(string) (*access.User, error) {
				// The user may have changed, and the door not yet been shut.
				now, err := a.policy.Named(u.Name)
				if err == nil && now.TokenHash != u.TokenHash {
					return a.policy.Authenticate("")
				}
				return now, err
			},
		})
	}
	return doors
}

func accountOfRoute(r natsRoute) string {
	return fmt.Sprintf("bridge-%.16x", sha256.Sum256(fmt.Appendf(nil, "%t %q %q", r.Inbound, r.Queue, r.Subject)))
}

// addRoutes gives each bridge its account, and links it to the current users.
func (a *accounts) addRoutes(routes ...natsRoute) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, route := range routes {
		a.routes[route] = a.account(accountOfRoute(route))
	}
	return a.link()
}

func (a *accounts) connectBridge(route natsRoute, options ...nats.Option) (*nats.Conn, error) {
	user := &server.User{Username: a.engine + "-bridge", Account: a.server.GlobalAccount()}
	if a.policy.Enforced() {
		user.Account = a.account(accountOfRoute(route))
		// A subject taken from a message's address must not call the API in another user's name.
		user.Permissions = &server.Permissions{Publish: &server.SubjectPermission{Deny: []string{a.engine + ".>"}}}
		if err := a.addRoutes(route); err != nil {
			return nil, err
		}
	}
	return a.connect(user, options...)
}

// connect opens an in-process connection as user.
func (a *accounts) connect(user *server.User, options ...nats.Option) (*nats.Conn, error) {
	ticket := rand.Text()
	forget := func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.tickets, access.HashToken(ticket))
	}
	a.mu.Lock()
	a.tickets[access.HashToken(ticket)] = user
	a.mu.Unlock()
	all := append(connectionDefaults(a.logger), nats.InProcessServer(a.server), nats.Token(ticket))
	nc, err := nats.Connect("", append(append(all, options...), alsoOnClose(forget))...)
	if err != nil {
		forget()
		return nil, fmt.Errorf("cannot connect to the embedded NATS server: %w", err)
	}
	return nc, nil
}

func alsoOnClose(f func()) nats.Option {
	return func(o *nats.Options) error {
		earlier := o.ClosedCB
		o.ClosedCB = func(nc *nats.Conn) {
			if f(); earlier != nil {
				earlier(nc)
			}
		}
		return nil
	}
}
