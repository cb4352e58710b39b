package daemon

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/natsapi"
)

const (
	// retireTimeout bounds how long a user who was changed or removed stays connected.
	retireTimeout = 2 * time.Second
	// evictDelay lets whoever has changed their own user hear the answer: nats.go
	// drops one that it has read, but not yet handed over, when its connection closes.
	evictDelay = time.Second
)

// A doorkeeper keeps the NATS API running on each of a NATS system's doors.
type doorkeeper struct {
	system  natsSystem
	engine  *engine.Engine
	options natsapi.Options

	mu       sync.Mutex
	open     map[string]openDoor
	retiring sync.WaitGroup
}

type openDoor struct {
	conn *nats.Conn
	api  *natsapi.Service
}

func newDoorkeeper(system natsSystem, e *engine.Engine, options natsapi.Options) *doorkeeper {
	return &doorkeeper{system: system, engine: e, options: options, open: map[string]openDoor{}}
}

// reconcile opens a door for each current user. The others refuse calls already,
// and are shut in the background: the apply that retires one may have come through it.
func (k *doorkeeper) reconcile() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	errs := []error{k.system.admitUsers()}
	stale := maps.Clone(k.open)
	for _, d := range k.system.doors() {
		if _, ok := stale[d.key]; ok {
			delete(stale, d.key)
		} else {
			errs = append(errs, k.openDoor(d))
		}
	}
	for key := range stale {
		delete(k.open, key)
	}
	if len(stale) > 0 {
		k.retiring.Go(func() {
			ctx, cancel := context.WithTimeout(context.Background(), retireTimeout)
			defer cancel()
			shut(ctx, stale)
			select {
			case <-time.After(evictDelay):
			case <-ctx.Done():
			}
			if err := k.system.evictUsers(); err != nil {
				k.options.Logger.Error("cannot disconnect the users that were changed or removed", "error", err)
			}
		})
	}
	return errors.Join(errs...)
}

func (k *doorkeeper) openDoor(d door) error {
	conn, err := d.open()
	if err != nil {
		return err
	}
	options := k.options
	options.Authenticate = d.authenticate
	api, err := natsapi.Start(conn, k.engine, options)
	if err != nil {
		conn.Close()
		return err
	}
	k.open[d.key] = openDoor{conn, api}
	return nil
}

func (k *doorkeeper) ready() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, d := range k.open {
		if !d.conn.IsConnected() {
			return errors.New("the connection to " + k.system.url() + " is down")
		}
	}
	return nil
}

func (k *doorkeeper) stop(ctx context.Context) {
	k.mu.Lock()
	open := k.open
	k.open = map[string]openDoor{}
	k.mu.Unlock()
	shut(ctx, open)
	k.retiring.Wait()
}

// shut lets running calls answer, until ctx ends.
func shut(ctx context.Context, doors map[string]openDoor) {
	var shutting sync.WaitGroup
	for _, d := range doors {
		shutting.Go(func() {
			defer d.conn.Close()
			_ = d.api.Stop(ctx) // a caller that gets no answer tries again
			if d.conn.IsConnected() {
				_ = d.conn.FlushWithContext(ctx)
			}
		})
	}
	shutting.Wait()
}
