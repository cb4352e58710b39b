package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/render"
)

var graphFormats = map[string]func(*render.Picture) string{
	"text": (*render.Picture).Text, "dot": (*render.Picture).DOT, "mermaid": (*render.Picture).Mermaid,
}

func newGraphCommand(a *app) *cobra.Command {
	var format string
	cmd := &cobra.Command{
		Use: "graph [FILE]", Short: "Draw the graph as text, DOT or Mermaid",
		Long: `Draw the running engine's graph, with its consumers, its NATS and WS-RM edges and
its bottlenecks. With a FILE, draw that graph file, without an engine.`,
		Example: "  qengine graph\n  qengine graph --format dot | dot -Tsvg > graph.svg\n  qengine graph orders.yaml --format mermaid",
		Args:    takes("[FILE]"), ValidArgsFunction: first(graphFiles()),
		RunE: func(cmd *cobra.Command, args []string) error {
			draw := graphFormats[strings.ToLower(format)]
			if draw == nil {
				return usagef("--format %.40q is not valid: use text, dot or mermaid", format)
			}
			if err := conflict(cmd, "format", "json"); err != nil {
				return err
			}
			show := func(p *render.Picture, annex config.Annex) error {
				p.AddPeers(render.Peers(annex))
				return a.show(p, draw(p))
			}
			if len(args) == 1 {
				f, err := loadGraphFile(args[0])
				if err != nil {
					return err
				}
				return show(render.Declared(f.Definition), f.annex)
			}
			return a.withStats(cmd.Context(), func(c *client.Client, stats *graph.Stats) error {
				declared, err := c.Graph(cmd.Context())
				if err != nil {
					return err
				}
				annex, err := config.DecodeAnnex(declared.Annex)
				if err != nil {
					return err
				}
				p := render.Live(stats)
				p.Mark(stats.Bottlenecks())
				return show(p, annex)
			})
		},
	}
	cmd.Flags().StringVarP(&format, "format", "f", "text", "`FORMAT`: text, dot or mermaid")
	completeFlags(cmd, words("text", "dot", "mermaid"), "format")
	return cmd
}
