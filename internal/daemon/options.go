package daemon

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"sync/atomic"
	"syscall"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// The defaults of Options.
const (
	DefaultDataDir        = "qengine-data"
	DefaultListen         = "127.0.0.1:4222"
	DefaultHTTP           = "127.0.0.1:4280"
	DefaultName           = wire.DefaultName
	DefaultMaxConnections = 4096
)

// Options says how a daemon runs. Its errors name the flags of qengine serve.
type Options struct {
	// GraphFile is applied at the start and by Reload. Without one, the stored graph stays as it is.
	GraphFile string
	DataDir   string
	Engine    engine.Options
	// Name is the first token of the engine's NATS subjects.
	Name string
	// Version is what the NATS service reports.
	Version string

	// Listen and HTTP are HOST:PORT. Port 0 means any free one.
	Listen, HTTP string
	// Join is the URL of a NATS system to use in place of an embedded server.
	Join        string
	JoinOptions []nats.Option
	// TLSCert and TLSKey are PEM files that put TLS on every listener. Reload reads them again.
	TLSCert, TLSKey string
	// Insecure allows listening beyond loopback without users.
	Insecure bool
	// AllowHosts are further names under which HTTP answers while there are no users.
	AllowHosts []string
	// MaxConnections bounds each listener.
	MaxConnections int

	// Cluster makes the daemon one of several nodes, if it names one. Its folder, logger and the like are filled in from here.
	Cluster cluster.Options
	// ClusterNATS is where the embedded NATS servers reach each other: by default a free port beside Cluster.Listen.
	ClusterNATS string

	Logger *slog.Logger
}

func (o Options) maxBodyBytes() int { return cmp.Or(o.Engine.MaxBodyBytes, queue.DefaultMaxBodyBytes) }

func (o Options) withDefaults() Options {
	o.DataDir = cmp.Or(o.DataDir, DefaultDataDir)
	o.Name = cmp.Or(o.Name, DefaultName)
	o.Listen = cmp.Or(o.Listen, DefaultListen)
	o.HTTP = cmp.Or(o.HTTP, DefaultHTTP)
	o.MaxConnections = cmp.Or(o.MaxConnections, DefaultMaxConnections)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	o.Engine.Logger = o.Logger
	return o
}

func (o Options) check() error {
	var errs []error
	if err := wire.CheckEngineName(o.Name); err != nil {
		errs = append(errs, fmt.Errorf("--name: %w", err))
	}
	if (o.TLSCert == "") != (o.TLSKey == "") {
		errs = append(errs, errors.New("--tls-cert and --tls-key go together: give both"))
	}
	if o.MaxConnections < 0 {
		errs = append(errs, fmt.Errorf("--max-connections %d is not valid: use 1 or more", o.MaxConnections))
	}
	if o.Cluster.Node == "" && !o.Engine.InMemory && cluster.IsNodeFolder(o.DataDir) {
		errs = append(errs, fmt.Errorf("the data folder %s belongs to a node of a cluster: start it with --node, --cluster and --peers, "+
			"or make a single engine's folder from it with qengine cluster salvage", absolute(o.DataDir)))
	}
	return errors.Join(errs...)
}

// An address is where one listener binds, resolved once so that what is checked is what is bound.
type address struct {
	flag, text string
	*net.TCPAddr
}

func resolve(flag, text string) (address, error) {
	_, port, err := net.SplitHostPort(text)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		return address{}, fmt.Errorf("%s %.100q is not an address: write HOST:PORT, as in 127.0.0.1:4300, with port 0 for any free one", flag, text)
	}
	resolved, err := net.ResolveTCPAddr("tcp", text)
	if err != nil {
		return address{}, fmt.Errorf("%s %s: %w: use an address of this machine, such as 127.0.0.1:%s", flag, text, err, port)
	}
	return address{flag, text, resolved}, nil
}

// explain words a failure to listen, with its fix.
func (a address) explain(err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		fix := "stop it, or choose another port with " + a.flag + " HOST:PORT (port 0 takes any free one)"
		if a.flag == "--listen" {
			fix += "; if it is a NATS server that you want to use, pass --join nats://" + a.text
		}
		return fmt.Errorf("%s is already in use by another program, perhaps another qengine: %s", a.text, fix)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("this user may not listen on %s: choose a port above 1023 with %s HOST:PORT", a.text, a.flag)
	}
	return fmt.Errorf("cannot listen on %s: %w: give %s an address of this machine", a.text, err, a.flag)
}

// url returns where a client on this machine finds the listener that got the port.
func (a address) url(scheme string, port int) string {
	host := "127.0.0.1"
	if a.IP != nil && !a.IP.IsUnspecified() {
		host = a.IP.String()
	}
	return scheme + "://" + net.JoinHostPort(host, strconv.Itoa(port))
}

// A certificate is the listeners' key pair, which can be renewed while serving.
type certificate struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]
}

// load keeps the current pair if the files are not a valid one.
func (c *certificate) load() error {
	if c.certFile == "" {
		return nil
	}
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("--tls-cert %s and --tls-key %s must be a PEM certificate and its key: %w", c.certFile, c.keyFile, err)
	}
	c.current.Store(&pair)
	return nil
}

// config returns nil without TLS.
func (c *certificate) config() *tls.Config {
	if c.certFile == "" {
		return nil
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
	}
}
