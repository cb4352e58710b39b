// Package engine is qengine inside your program: a durable graph of bounded
// queues, through which messages move down and credits move up.
//
// Every method is safe for concurrent use. Unless its comment says otherwise, a
// call returns only once what it did is synced to disk. It copies what it is
// given, and the caller owns the result. A call whose context ends first may
// still take effect.
package engine

import (
	"cmp"
	"crypto/rand"
	"log/slog"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/onstore"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

// Options configures an engine. The zero value is a good start.
type Options struct {
	// Logger receives discards, refusals and failures. Without one the engine is silent.
	Logger *slog.Logger
	// InMemory keeps everything in memory, and ignores the folder.
	InMemory bool
	// MaxBodyBytes bounds a message's body: 1 MiB by default, and 32 MiB at most.
	MaxBodyBytes int
	// CacheBytes bounds the waiting messages that are kept in memory. The default is 24 MiB.
	CacheBytes int64
	// MinFreeBytes is the free disk space below which publishes get
	// ErrDiskFull, while consuming goes on. The default is 256 MiB.
	MinFreeBytes int64
	// MaxConsumers bounds consumers and producers together: one more gets
	// ErrLimit. The default is 65,536.
	MaxConsumers int
}

const mostBodyBytes = 32 << 20

func (o Options) withDefaults() (Options, error) {
	if o.MaxBodyBytes < 0 || o.MaxBodyBytes > mostBodyBytes {
		return o, ErrInvalid.Withf("a limit of %d bytes on bodies is not valid: use 1 byte to 32 MiB", o.MaxBodyBytes)
	}
	if o.CacheBytes < 0 || o.MinFreeBytes < 0 || o.MaxConsumers < 0 {
		return o, ErrInvalid.Withf("CacheBytes, MinFreeBytes and MaxConsumers cannot be negative: use 0 for the default")
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	o.MaxBodyBytes = cmp.Or(o.MaxBodyBytes, queue.DefaultMaxBodyBytes)
	o.CacheBytes = cmp.Or(o.CacheBytes, 24<<20)
	o.MinFreeBytes = cmp.Or(o.MinFreeBytes, 256<<20)
	o.MaxConsumers = cmp.Or(o.MaxConsumers, 65_536)
	return o, nil
}

// An Engine is an open queue graph.
type Engine struct {
	id      string
	options Options
	intake  *intake
	driver  *driver

	closeOnce sync.Once
	closeErr  error
}

// Open opens the engine whose data is in dir, or creates one there. It blocks
// until what the last run left is recovered, and that is durable. A folder that
// another engine has open gets [ErrLocked].
func Open(dir string, options Options) (*Engine, error) {
	if _, err := options.withDefaults(); err != nil {
		return nil, err
	}
	storeOptions := store.Options{Logger: options.Logger}
	if options.InMemory {
		dir, storeOptions.FS = "memory", vfs.NewMem()
	} else if dir == "" {
		return nil, ErrInvalid.Withf("the data folder is missing: name one, or set InMemory")
	}
	s, err := store.Open(dir, storeOptions)
	if err != nil {
		return nil, err
	}
	return openStore(s, options)
}

func init() { onstore.Register(openStore) }

// openStore closes s on an error, and otherwise leaves that to the engine.
func openStore(s *store.Store, options Options) (*Engine, error) {
	options, err := options.withDefaults()
	var c *core.Core
	memory := store.NewMemory()
	if err == nil {
		err = core.Guard(func() {
			c = core.Open(s, memory, core.Options{CacheBytes: options.CacheBytes, MaxEdges: options.MaxConsumers}, time.Now().UnixNano(), rand.Text())
		})
	}
	if err != nil {
		_ = s.Close() // the first error says more
		return nil, err
	}
	e := &Engine{id: c.EngineID(), options: options, intake: newIntake()}
	e.driver = startDriver(c, s, memory, e.intake, options)
	if err := e.doUncancelled(func(*core.Core) error { return nil }); err != nil { // commits the recovery
		_ = e.Close()
		return nil, err
	}
	return e, nil
}

// Close finishes the calls already made, fails those that wait with ErrClosed,
// and releases the folder. Deliveries in hand return to their queues at no cost
// in attempts. Consumers count as present for one lease after the next Open.
func (e *Engine) Close() error {
	e.closeOnce.Do(func() {
		e.intake.close(ErrClosed)
		e.closeErr = e.driver.awaitEnd()
	})
	return e.closeErr
}

// Done is closed once the engine has stopped: by Close, or because its store failed.
func (e *Engine) Done() <-chan struct{} { return e.driver.stopped }

// Err returns nil while the engine takes calls, and then ErrClosed or the failure.
func (e *Engine) Err() error { return e.intake.closedBy() }

// ID returns a random name that the engine keeps for as long as its data.
func (e *Engine) ID() string { return e.id }

// MaxBodyBytes returns the largest body that the engine accepts.
func (e *Engine) MaxBodyBytes() int { return e.options.MaxBodyBytes }
