package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/internal/cliconn"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// statusTimeout is how long one request for the status waits. A leader that has just died leaves it unanswered.
const statusTimeout = 2 * time.Second

func newClusterCommand(a *app) *cobra.Command {
	show := func(cmd *cobra.Command, _ []string) error {
		return a.withCluster(cmd.Context(), func(_ context.Context, _ clusterLink, s cluster.Status) error { return a.show(s, describeCluster(s)) })
	}
	cmd := &cobra.Command{
		Use: "cluster", SuggestFor: []string{"nodes", "members"},
		Short: "Show a cluster's nodes, add and remove them, and hand over the lead",
		Long: `Show the role and lag of each node of a cluster. Lag counts the commits that a
node has not stored yet. It answers also when there is no leader, and says why.`,
		Example: "  qengine cluster\n  qengine cluster add 10.0.0.4:4290\n  qengine cluster remove a\n  qengine cluster handover b",
		Args:    subcommandOnly, RunE: show,
	}
	cmd.AddCommand(&cobra.Command{
		Use: "status", Aliases: []string{"list", "ls"}, Short: "Show each node's role and lag",
		Example: "  qengine cluster status --json",
		Args:    takes(), ValidArgsFunction: cobra.NoFileCompletions, RunE: show,
	}, &cobra.Command{
		Use: "add ADDRESS", Short: "Add the node that waits at a cluster address",
		Long: `Add a node. First start it on an empty folder, with the members' addresses and
its own in --peers. It gets its vote once it has caught up. An empty node at the
address of a member takes that member's place without this command.`,
		Example: "  qengine cluster add 10.0.0.4:4290",
		Args:    takes("ADDRESS"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.changeCluster(cluster.VerbAdd, func(address string, _ cluster.Status) string {
			return "Added the node at " + address + ". It votes once it has caught up: `qengine cluster` shows its lag."
		}),
	}, &cobra.Command{
		Use: "remove NODE", Aliases: []string{"rm"}, Short: "Remove a node, which stops if it is running",
		Example: "  qengine cluster remove a",
		Args:    takes("NODE"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.changeCluster(cluster.VerbRemove, func(name string, _ cluster.Status) string { return "Removed node " + name + "." }),
	}, &cobra.Command{
		Use: "handover [NODE]", Aliases: []string{"transfer"}, Short: "Make another node the leader",
		Example: "  qengine cluster handover\n  qengine cluster handover b",
		Args:    takes("[NODE]"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.changeCluster(cluster.VerbHandOver, func(_ string, s cluster.Status) string { return "Node " + s.Leader + " is the leader." }),
	}, newSalvageCommand(a))
	return cmd
}

func newSalvageCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "salvage FOLDER NEW_FOLDER", SuggestFor: []string{"recover"},
		Short: "Make a single engine's data folder from a stopped node's",
		Long: `Write all that a stopped node has stored into a new data folder, which a single
engine can serve or a new cluster start from. It is for when a majority is lost
for good. What only the lost nodes had stored is missing from it.`,
		Example: "  qengine cluster salvage /var/lib/qengine /var/lib/qengine-new",
		Args:    takes("FOLDER", "NEW_FOLDER"),
		RunE: func(_ *cobra.Command, args []string) error {
			s, err := cluster.Salvage(args[0], args[1], a.logger)
			if err != nil {
				return err
			}
			return a.show(s, fmt.Sprintf("%s holds the data of node %s, up to entry %d of term %d.\n", render.Line(args[1]), s.Node, s.Entry, s.Term))
		},
	}
}

func (a *app) changeCluster(verb string, describe func(node string, after cluster.Status) string) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		change := cluster.Change{Verb: verb}
		if len(args) > 0 {
			change.Node = args[0]
		}
		return a.withCluster(cmd.Context(), func(ctx context.Context, link clusterLink, s cluster.Status) error {
			if s.Leader == "" {
				return queue.ErrUnavailable.Withf("only a leader can change the cluster: %s", s.Problem)
			}
			body, err := json.Marshal(change)
			if err != nil {
				return err
			}
			if s, err = link.ask(ctx, cluster.SubjectChange+via(s, change), body, a.timeout); errors.Is(err, context.DeadlineExceeded) {
				return queue.ErrUnavailable.Withf("no answer within %s, so the change may or may not have been made: look with `qengine cluster`", a.timeout)
			} else if err != nil {
				return err
			}
			return a.show(s, render.Line(describe(change.Node, s))+"\n")
		})
	}
}

// via returns the node to ask: the leader, unless it is to be removed and so may not live to answer.
func via(s cluster.Status, change cluster.Change) string {
	for _, m := range s.Nodes {
		if change.Verb == cluster.VerbRemove && change.Node == s.Leader && m.Role == cluster.RoleFollower {
			return m.Name
		}
	}
	return s.Leader
}

// A clusterLink reaches the nodes themselves, where a client would need an engine.
type clusterLink struct {
	nc            *nats.Conn
	engine, token string
}

func (a *app) withCluster(ctx context.Context, work func(context.Context, clusterLink, cluster.Status) error) error {
	link := clusterLink{engine: cmp.Or(a.engine, os.Getenv("QENGINE_NAME"), wire.DefaultName)}
	options, err := a.credentials.Options()
	if err = cmp.Or(cliconn.CheckURL(a.url()), wire.CheckEngineName(link.engine), err); err == nil {
		link.token, err = a.credentials.Token()
	}
	if err != nil {
		return err
	}
	link.nc, err = nats.Connect(a.url(), append(options, nats.ReconnectWait(100*time.Millisecond), func(o *nats.Options) error {
		if o.Token == "" && o.TokenHandler == nil && o.User == "" && o.UserJWT == nil && o.Nkey == "" {
			o.Token = link.token
		}
		return nil
	})...)
	if err != nil {
		return cliconn.Advise(queue.ErrUnavailable.Withf("cannot connect to NATS (%v): check that a node runs there", err))
	}
	defer link.nc.Close()
	for deadline := time.Now().Add(a.timeout); ; {
		s, err := link.ask(ctx, cluster.SubjectStatus, nil, statusTimeout)
		switch {
		case err == nil:
			return work(ctx, link, s)
		case errors.Is(err, nats.ErrNoResponders):
			return queue.ErrUnavailable.Withf("engine %q is not a cluster, or does not run on this NATS system: a node is started with serve --node, --cluster and --peers", link.engine)
		case !errors.Is(err, context.DeadlineExceeded):
			return cliconn.Advise(err)
		case time.Now().After(deadline):
			return queue.ErrUnavailable.Withf("no node answered within %s", a.timeout)
		}
	}
}

func (l clusterLink) ask(ctx context.Context, subject string, body []byte, timeout time.Duration) (s cluster.Status, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request := &nats.Msg{Subject: l.engine + subject, Data: body}
	if l.token != "" {
		request.Header = nats.Header{wire.HeaderToken: {l.token}}
	}
	reply, err := l.nc.RequestMsgWithContext(ctx, request)
	if err == nil {
		err = wire.ReplyError(reply)
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &s)
	}
	return s, err
}

func describeCluster(s cluster.Status) string {
	table, notes := render.NewTable("NODE", "ROLE", ">LAG", "ADDRESS", "VERSION"), ""
	for _, m := range s.Nodes {
		lag := strconv.FormatUint(m.Lag, 10)
		if m.Role == cluster.RoleUnreachable && m.Heard.IsZero() || s.Leader == "" {
			lag = "?"
		}
		table.Add(m.Name, string(m.Role), lag, m.Address, m.Version)
		if m.Problem != "" {
			notes += render.Line(fmt.Sprintf("Node %s cannot reach node %s: %s.", s.Node, m.Name, m.Problem)) + "\n"
		}
	}
	if s.Problem != "" {
		notes += render.Line(phrase.Sentence("node "+s.Node+" takes no calls: "+s.Problem)) + "\n"
	}
	switch {
	case len(s.Nodes) == 0:
		return notes
	case notes == "":
		return table.String()
	}
	return table.String() + "\n" + notes
}
