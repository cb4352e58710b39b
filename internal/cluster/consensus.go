package cluster

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/internal/store"
)

const (
	// heartbeatTimeout is how long a leader may be silent. Followers notice within three times that.
	heartbeatTimeout = 500 * time.Millisecond
	// entriesAtOnce bounds the entries in one exchange and in the cache. One may hold 4 MiB, or a larger message.
	entriesAtOnce = 8
	// mostUnapplied bounds the entries that wait in memory for a slow replica.
	mostUnapplied = 2 * entriesAtOnce
	// snapshotInterval is the longest between snapshots while anything is written. Until the next, one keeps deleted data on the disk.
	snapshotInterval = time.Minute
	// laggardAllowance is how many times more log is kept for a node that is catching up.
	laggardAllowance = 32
)

// consensus is raft and its stores.
type consensus struct {
	*raft.Raft
	log       *logStore
	snapshots *snapshotStore
	machine   *machine
	transport *transport
	endLife   context.CancelFunc
}

// openConsensus starts raft on the node's folder.
func (n *Node) openConsensus() (_ *consensus, err error) {
	life, endLife := context.WithCancel(context.Background())
	c := &consensus{endLife: endLife}
	defer func() {
		if err != nil {
			_ = c.close() // the first error says more
		}
	}()
	if c.snapshots, c.log, err = openStores(n.options.Dir, n.options.Logger); err != nil {
		return nil, err
	}
	c.machine = &machine{dir: n.path(stateFolder), snapshots: c.snapshots, logger: n.options.Logger, fail: n.fail, changed: n.learnMembership}
	if err := errors.Join(c.machine.rebuild(), syncFolder(n.options.Dir)); err != nil {
		return nil, err
	}
	// raft answers some errors of its store with a panic, so the goroutine that meets one ends here.
	c.log.failed = func(err error) error {
		n.fail(err)
		runtime.Goexit()
		return err
	}
	id, logger := n.identity(), raftLogger(n.options.Logger)
	self, _ := id.Membership.withID(id.ID)
	c.transport = newTransport(life, n.gate, self, logger)
	cached, err := raft.NewLogCache(entriesAtOnce, pacedLog{c.log, c})
	if err != nil {
		return nil, err
	}
	config := &raft.Config{
		ProtocolVersion: raft.ProtocolVersionMax, LocalID: self.server().ID, Logger: logger, NoLegacyTelemetry: true,
		HeartbeatTimeout: heartbeatTimeout, ElectionTimeout: heartbeatTimeout, LeaderLeaseTimeout: heartbeatTimeout,
		CommitTimeout: calmTick, MaxAppendEntries: entriesAtOnce,
		// compact takes the snapshots, by bytes where raft counts entries.
		SnapshotInterval: time.Hour, SnapshotThreshold: math.MaxUint64, NoSnapshotRestoreOnStart: true,
		BatchApplyCh: false, // with it, proposals around a shutdown are never answered
	}
	started := make(chan struct{})
	go func() {
		defer close(started)
		c.Raft, err = raft.NewRaft(config, c.machine, cached, c.log, c.snapshots, c.transport)
	}()
	if <-started; c.Raft == nil {
		return nil, errors.Join(err, n.Err())
	}
	c.transport.raft.Store(c.Raft)
	return c, nil
}

// pacedLog takes no entries while the replica is far behind, since raft queues them in memory.
type pacedLog struct {
	*logStore
	c *consensus
}

func (l pacedLog) StoreLogs(entries []*raft.Log) error {
	m, r := l.c.machine, l.c.transport.raft.Load()
	for r != nil && m.busy.Load() && r.AppliedIndex() > m.applied.Load()+mostUnapplied && pause(l.c.transport.life, time.Millisecond) {
	}
	return l.logStore.StoreLogs(entries)
}

func (c *consensus) close() error {
	c.endLife()
	var errs []error
	if c.Raft != nil {
		errs = append(errs, c.Shutdown().Error())
	}
	if c.transport != nil {
		errs = append(errs, c.transport.Close())
	}
	if c.machine != nil {
		errs = append(errs, c.machine.close())
	}
	if c.log != nil {
		errs = append(errs, c.log.db.Close())
	}
	return errors.Join(errs...)
}

// await waits for a future of raft, some of which are never answered once it has stopped.
func await[F raft.Future](ctx context.Context, start func() F) (F, error) {
	type outcome struct {
		future F
		err    error
	}
	done := make(chan outcome, 1)
	go func() {
		future := start()
		done <- outcome{future, future.Error()}
	}()
	select {
	case o := <-done:
		return o.future, o.err
	case <-ctx.Done():
		var none F
		return none, context.Cause(ctx)
	}
}

// compact takes a snapshot whenever enough log has been written, which truncates the log.
func (n *Node) compact(ctx context.Context, c *consensus) {
	// One more follows the last that had news, to let go of the files that the idle store has reclaimed since.
	for last, hadNews := time.Now(), false; pause(ctx, calmTick); {
		if err := c.machine.with((*store.Replica).Err); err != nil {
			n.fail(err)
		}
		covered := c.snapshots.index()
		written := c.log.bytesAfter(covered) - c.log.bytesAfter(c.machine.applied.Load())
		if written <= 0 && !hadNews || written < n.options.LogBytes && time.Since(last) < snapshotInterval {
			continue
		}
		last, hadNews = time.Now(), written > 0
		if err := n.takeSnapshot(ctx, c); err != nil && ctx.Err() == nil {
			n.options.Logger.Warn("cannot take a snapshot, so the log grows", "error", err)
			pause(ctx, time.Second)
		}
	}
}

func (n *Node) takeSnapshot(ctx context.Context, c *consensus) error {
	// Entries wait while the snapshot flushes, and not during this.
	if err := c.machine.with((*store.Replica).Flush); err != nil {
		return err
	}
	settings := c.ReloadableConfig()
	settings.TrailingLogs = n.entriesToKeep(c)
	if err := c.ReloadConfig(settings); err != nil {
		return err
	}
	_, err := await(ctx, c.Snapshot)
	return err
}

// entriesToKeep holds on to what a node that is catching up will need. Under
// load it would otherwise be behind the log again after every snapshot.
func (n *Node) entriesToKeep(c *consensus) uint64 {
	keep, most := c.log.entriesIn(n.options.LogBytes), c.log.entriesIn(laggardAllowance*n.options.LogBytes)
	seen, last := n.survey.sightings(), c.LastIndex()
	for _, m := range n.identity().Membership.Members {
		if s, ok := seen.of(m); ok && c.State() == raft.Leader {
			keep = max(keep, min(most, last-min(last, s.Stored)))
		}
	}
	return keep + mostUnapplied
}

// diskFailure leaves out the store's advice to a single engine: a node must never go on with a part of its log.
func diskFailure(dir string, cause error) error {
	what, _, _ := strings.Cut(cause.Error(), ": restore a backup")
	return fmt.Errorf("the node has stopped, so as to confirm nothing that it cannot keep: %s; check the disk under %s and start again, on an empty folder if it is damaged", what, dir)
}
