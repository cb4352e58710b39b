package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"
)

// bestReplicated is a work queue of three replicas on file storage, with JetStream's default of a sync every 2 minutes.
const bestReplicated = `^js/three-replicas/`

func replicatedStreamTrial(pub publisher, n int) trial {
	return trial{"js/three-replicas/" + pub.name, n, func(ctx context.Context, dir string, n int) (sample, error) {
		brokers, err := startBrokers(dir)
		defer func() {
			for _, b := range brokers {
				b.close()
			}
		}()
		if err != nil {
			return sample{}, err
		}
		return throughReplicatedStream(ctx, brokers, pub, n)
	}}
}

// startBrokers returns a cluster of servers, by name.
func startBrokers(dir string) (map[string]*broker, error) {
	routes, err := freeAddresses(replicas)
	brokers := map[string]*broker{}
	for i := 0; i < replicas && err == nil; i++ {
		name := "s" + strconv.Itoa(i)
		host, port, _ := net.SplitHostPort(routes[i])
		options := server.Options{
			ServerName: name, JetStream: true, StoreDir: filepath.Join(dir, name),
			Cluster: server.ClusterOpts{Name: "bench", Host: host}, Routes: server.RoutesFromStr("nats://" + strings.Join(routes, ",nats://")),
		}
		options.Cluster.Port, _ = strconv.Atoi(port)
		var b *broker
		if b, err = startBroker(options); err == nil {
			brokers[name] = b
		}
	}
	return brokers, err
}

// declareReplicated returns the broker that leads the stream, where its clients fare best.
func declareReplicated(ctx context.Context, brokers map[string]*broker, pub publisher) (leader *broker, stream jetstream.Stream, consumer jetstream.Consumer, err error) {
	leader = brokers["s0"]
	err = retry(ctx, func() error {
		ctx, cancel := context.WithTimeout(ctx, time.Second) // before JetStream has a leader, nobody answers
		defer cancel()
		js, err := jetstream.New(leader.sub)
		if err != nil {
			return err
		}
		if stream, err = js.CreateStream(ctx, jetstream.StreamConfig{
			Name: "Q", Subjects: []string{subject}, Retention: jetstream.WorkQueuePolicy, Replicas: replicas, AllowBatchPublish: pub.name == fastBatch.name,
		}); err != nil {
			return err
		}
		if b := brokers[stream.CachedInfo().Cluster.Leader]; b != leader {
			if b != nil {
				leader = b
			}
			return errors.New("another server leads the stream")
		}
		consumer, err = stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
			Durable: "C", AckPolicy: jetstream.AckExplicitPolicy, AckWait: *timeout, MaxAckPending: 4 * *window,
		})
		return err
	})
	return leader, stream, consumer, err
}

func throughReplicatedStream(ctx context.Context, brokers map[string]*broker, pub publisher, n int) (sample, error) {
	leader, stream, consumer, err := declareReplicated(ctx, brokers, pub)
	if err != nil {
		return sample{}, err
	}
	delivered, seen := make(chan struct{}), 0
	consuming, err := consumer.Consume(func(m jetstream.Msg) {
		_ = m.Ack() // a lost ack shows up as a time-out in settle
		if seen++; seen == n {
			close(delivered)
		}
	}, jetstream.PullMaxMessages(*window))
	if err != nil {
		return sample{}, err
	}
	defer consuming.Stop()
	start := time.Now()
	if err := pub.send(ctx, leader.pub, n); err != nil {
		return sample{}, err
	}
	select {
	case <-delivered:
	case <-ctx.Done():
		return sample{}, fmt.Errorf("waiting for deliveries: %w", ctx.Err())
	}
	err = peer{}.settle(ctx, stream, consumer, uint64(n))
	return sample{count: n, elapsed: time.Since(start)}, err
}
