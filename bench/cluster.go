package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/workload"
	"github.com/queuegraph/qengine/queue"
)

const (
	replicas = 3
	// mostFailover is the target for the time from a leader's death to the next confirmed publish.
	mostFailover = 3 * time.Second
)

func clusterTrials(program *executable) []trial {
	with := func(measure func(context.Context, []*node, int) (sample, error)) func(context.Context, string, int) (sample, error) {
		return func(ctx context.Context, dir string, n int) (sample, error) {
			nodes, err := startNodes(ctx, program, dir)
			defer func() {
				for _, n := range nodes {
					n.kill()
				}
			}()
			if err != nil {
				return sample{}, err
			}
			return measure(ctx, nodes, n)
		}
	}
	return []trial{
		{"cluster/client", 500_000, with(throughLeader)},
		{"cluster/failover", 3, with(failOver)},
		replicatedStreamTrial(pipelined, 40_000),
		replicatedStreamTrial(fastBatch, 40_000),
	}
}

// A node is one `qengine serve` of a cluster.
type node struct {
	name, nats, http string
	command          []string
	process          *exec.Cmd
}

// freeAddresses holds all the ports at once, so that none is given twice.
func freeAddresses(count int) (addresses []string, err error) {
	for range count {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
	}
	return addresses, nil
}

func startNodes(ctx context.Context, program *executable, dir string) (nodes []*node, err error) {
	path, err := program.path()
	if err != nil {
		return nil, err
	}
	free, err := freeAddresses(3 * replicas)
	for i := 0; i < replicas && err == nil; i++ {
		n := &node{name: "n" + strconv.Itoa(i), nats: free[replicas+i], http: free[2*replicas+i]}
		n.command = []string{
			path, "serve", "--log-level", "error", "--data", filepath.Join(dir, n.name), "--listen", n.nats, "--http", n.http,
			"--node", n.name, "--cluster", free[i], "--peers", strings.Join(free[:replicas], ","),
		}
		nodes, err = append(nodes, n), n.start(ctx)
	}
	return nodes, err
}

func (n *node) start(ctx context.Context) error {
	n.process = exec.CommandContext(ctx, n.command[0], n.command[1:]...)
	n.process.Stderr = os.Stderr
	return n.process.Start()
}

func (n *node) kill() {
	if n.process.Process != nil {
		_, _ = n.process.Process.Kill(), n.process.Wait() // being killed is its expected end
	}
}

// leader returns the name of the node that this one takes for the leader, once it is ready.
func (n *node) leader(ctx context.Context) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.http+"/v1/cluster", nil)
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	var status struct{ Leader, Problem string }
	if err := json.NewDecoder(response.Body).Decode(&status); err != nil || status.Problem != "" || status.Leader == "" {
		return "", errors.Join(err, fmt.Errorf("node %s is not ready: %s", n.name, status.Problem))
	}
	return status.Leader, nil
}

// retry calls try until it succeeds or ctx ends.
func retry(ctx context.Context, try func() error) error {
	for {
		err := try()
		if err == nil || ctx.Err() != nil {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func awaitLeader(ctx context.Context, nodes []*node) (leader *node, err error) {
	err = retry(ctx, func() error {
		leader = nil
		for _, n := range nodes {
			name, err := n.leader(ctx)
			if err != nil {
				return err
			}
			if name == n.name {
				leader = n
			}
		}
		if leader == nil {
			return errors.New("no node leads")
		}
		return nil
	})
	return leader, err
}

func throughLeader(ctx context.Context, nodes []*node, n int) (sample, error) {
	leader, err := awaitLeader(ctx, nodes)
	if err != nil {
		return sample{}, err
	}
	c, err := client.Connect(ctx, "nats://"+leader.nats, client.Options{})
	if err != nil {
		return sample{}, err
	}
	defer c.Close()
	return runWorkload(ctx, c, workload.Workload{BodyBytes: bodySize}, n)
}

// failOver kills the leader n times, under a client that is connected to it. Its latencies are the times until a publish is confirmed.
func failOver(ctx context.Context, nodes []*node, n int) (sample, error) {
	s := sample{count: n}
	for range n {
		leader, err := awaitLeader(ctx, nodes)
		if err != nil {
			return s, err
		}
		gap, err := killAndPublish(ctx, leader)
		if err = errors.Join(err, leader.start(ctx)); err != nil {
			return s, err
		}
		s.latencies, s.elapsed = append(s.latencies, gap), s.elapsed+gap
	}
	return s, nil
}

func killAndPublish(ctx context.Context, leader *node) (time.Duration, error) {
	c, err := client.Connect(ctx, "nats://"+leader.nats, client.Options{})
	if err != nil {
		return 0, err
	}
	defer c.Close()
	if err := c.DeclareQueue(ctx, "q", queue.Config{}); err != nil {
		return 0, err
	}
	death := time.Now()
	leader.kill()
	_, err = c.Publish(ctx, "q", queue.Message{Body: randomBytes(bodySize)})
	return time.Since(death), err
}
