package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/wsrm"
)

// farewellTimeout bounds how long a source that was removed tries to end its sequence.
const farewellTimeout = 3 * time.Second

// wsrmEdges runs the wsrm section.
type wsrmEdges struct {
	env     edgeEnv
	running map[wsrmKey]*wsrmEdge
	// leftOver is the section that the store had at the start. What a new file
	// has dropped from it still has sequences to end.
	leftOver config.WSRM
	serving  atomic.Pointer[wsrmServing]
}

// A wsrmKey is an edge's identity. Under any other change it keeps its sequences.
type wsrmKey struct{ kind, name, queue string }

type wsrmServing struct {
	paths map[string]*wsrmEdge
	err   error
}

// A wsrmEdge is a source or a destination, as declared and, once started, as it runs.
type wsrmEdge struct {
	wsrmKey
	wsrmSettings
	path, feeds string // where it is served, and the queue that it fills from there, if any
	client      *http.Client
	role        interface {
		http.Handler
		Close() error
		Delete(context.Context) error
	}
}

// wsrmSettings is all that makes an edge start again when it changes.
type wsrmSettings struct {
	destination wsrm.DestinationConfig
	source      wsrm.SourceConfig
	tls         config.WSRMTLS
	tlsContent  string
}

func newWSRMEdges(env edgeEnv) *wsrmEdges {
	w := &wsrmEdges{env: env, running: map[wsrmKey]*wsrmEdge{}}
	w.serving.Store(&wsrmServing{})
	// If these fail, so does the start of the daemon, which reports it.
	if stored, err := env.Engine.Graph(context.Background()); err == nil {
		annex, _ := config.DecodeAnnex(stored.Annex)
		w.leftOver = annex.WSRM
	}
	return w
}

// planWSRM reads the secrets and certificates of a section. An edge with an error is returned too.
func planWSRM(section config.WSRM) (edges []*wsrmEdge, errs []error) {
	add := func(e *wsrmEdge, configErr error) {
		tlsConfig, content, err := e.tls.Load()
		if err = errors.Join(configErr, err); err != nil {
			err = fmt.Errorf("the wsrm %s %s: %w", e.kind, e.name, err)
		}
		transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: tlsConfig, IdleConnTimeout: 90 * time.Second}
		e.client, e.tlsContent = &http.Client{Transport: transport}, content
		edges, errs = append(edges, e), append(errs, err)
	}
	for _, d := range section.Destinations {
		c := d.Config()
		add(&wsrmEdge{
			wsrmKey: wsrmKey{"destination", d.Name, d.Queue}, wsrmSettings: wsrmSettings{destination: c, tls: d.CallbackTLS}, path: d.Path, feeds: d.Queue,
		}, c.Check())
	}
	for _, s := range section.Sources {
		c, err := s.Config()
		add(&wsrmEdge{
			wsrmKey: wsrmKey{"source", s.Name, s.Queue}, wsrmSettings: wsrmSettings{source: c, tls: s.TLS}, path: s.AcksPath(), feeds: s.Replies,
		}, err)
	}
	return edges, errs
}

func (w *wsrmEdges) Check(a config.Annex) error {
	_, errs := planWSRM(a.WSRM)
	return errors.Join(errs...)
}

func (w *wsrmEdges) Reconcile(ctx context.Context, a config.Annex) error {
	wanted, errs := planWSRM(a.WSRM)
	removeErr := w.removeOthers(ctx, wanted)
	serving := &wsrmServing{paths: map[string]*wsrmEdge{}}
	for i, e := range wanted {
		if errs[i] == nil {
			errs[i] = w.run(ctx, e)
		}
		if running := w.running[e.wsrmKey]; running != nil && e.path != "" {
			serving.paths[strings.ToLower(e.path)] = running
		}
		if e.kind == "destination" {
			serving.err = errors.Join(serving.err, errs[i])
		}
	}
	w.serving.Store(serving)
	return errors.Join(append(errs, removeErr)...)
}

func (w *wsrmEdges) run(ctx context.Context, e *wsrmEdge) error {
	if old := w.running[e.wsrmKey]; old != nil {
		source, isSource := old.role.(*wsrm.Source)
		if reflect.DeepEqual(old.wsrmSettings, e.wsrmSettings) && (!isSource || source.Err() == nil) {
			return nil
		}
		delete(w.running, e.wsrmKey)
		_ = old.role.Close() // whatever failed shows again in the start
	}
	if err := w.start(ctx, e); err != nil {
		return fmt.Errorf("the wsrm %s %s: %w", e.kind, e.name, err)
	}
	w.running[e.wsrmKey] = e
	return nil
}

func (w *wsrmEdges) start(ctx context.Context, e *wsrmEdge) (err error) {
	if e.kind == "destination" {
		c := e.destination
		c.Client, c.Logger = e.client, w.env.Logger
		c.Identify = func(r *http.Request) string { return access.UserOf(r.Context()).Name }
		e.role, err = wsrm.NewDestination(ctx, w.env.Engine, c)
	} else {
		c := e.source
		c.Client, c.Logger = e.client, w.env.Logger
		e.role, err = wsrm.NewSource(ctx, w.env.Engine, c)
	}
	return err
}

// removeOthers ends the sequences of the edges that are no longer declared.
func (w *wsrmEdges) removeOthers(ctx context.Context, wanted []*wsrmEdge) error {
	isWanted := func(key wsrmKey) bool {
		return slices.ContainsFunc(wanted, func(e *wsrmEdge) bool { return e.wsrmKey == key })
	}
	var errs []error
	leftOver, _ := planWSRM(w.leftOver)
	for _, e := range leftOver {
		switch {
		case isWanted(e.wsrmKey):
		case e.kind == "source": // its partner is no longer one that the file allows to be called
			if err := w.env.Engine.DeleteSelector(ctx, "wsrm."+e.name); !errors.Is(err, queue.ErrNoSelector) {
				errs = append(errs, err)
			}
		default:
			e.destination.Callbacks = nil
			errs = append(errs, w.run(ctx, e))
		}
	}
	w.leftOver = config.WSRM{}

	var removing sync.WaitGroup
	results := make(chan error, len(w.running))
	for key, e := range w.running {
		if isWanted(key) {
			continue
		}
		delete(w.running, key)
		removing.Go(func() { results <- e.remove(ctx) })
	}
	removing.Wait()
	for range len(results) {
		errs = append(errs, <-results)
	}
	return errors.Join(errs...)
}

func (e *wsrmEdge) remove(ctx context.Context) error {
	if e.kind == "source" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, farewellTimeout)
		defer cancel()
	}
	if err := e.role.Delete(ctx); err != nil {
		return fmt.Errorf("removing the wsrm %s %s: %w", e.kind, e.name, err)
	}
	return nil
}

// Mount ignores case and a final slash, as partners on Windows expect.
func (w *wsrmEdges) Mount(path string) (http.Handler, string) {
	if e := w.serving.Load().paths[strings.ToLower(strings.TrimSuffix(path, "/"))]; e != nil {
		return e, e.feeds
	}
	return nil, ""
}

// ServeHTTP asks for the right to consume at a source's address, since an acknowledgement posted there settles messages.
func (e *wsrmEdge) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if e.kind == "source" {
		if err := access.UserOf(r.Context()).Check(access.Consume, e.queue); err != nil {
			http.Error(w, err.Error(), http.StatusForbidden)
			return
		}
	}
	e.role.ServeHTTP(w, r)
}

func (w *wsrmEdges) Ready() error { return w.serving.Load().err }

// Stop leaves the paths mounted, so that partners get a 503 and try again, where a 404 would end their sessions.
func (w *wsrmEdges) Stop(context.Context) {
	for key, e := range w.running {
		if err := e.role.Close(); err != nil && w.env.Engine.Err() == nil {
			w.env.Logger.Warn("stopping a wsrm "+key.kind, "name", key.name, "error", err)
		}
	}
	clear(w.running)
}
