package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cli"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
)

// A graphFile is a graph file that has no mistakes.
type graphFile struct {
	graph.Definition
	annex    config.Annex
	warnings []string
}

// loadGraphFile reads the file at path, or standard input for "-".
func loadGraphFile(path string) (f graphFile, err error) {
	if path == "-" {
		var data []byte
		if data, err = io.ReadAll(io.LimitReader(os.Stdin, config.MaxFileBytes+1)); err == nil {
			f.Definition, err = config.Parse("stdin", data)
		}
	} else {
		f.Definition, err = config.Load(path)
	}
	if mistakes := (config.Mistakes{}); errors.As(err, &mistakes) {
		return f, fmt.Errorf("%s has %s:\n%w", path, phrase.Count(len(mistakes), "mistake"), err)
	}
	if err != nil {
		return f, err
	}
	f.annex, err = config.DecodeAnnex(f.Annex)
	f.warnings = cli.Warnings(f.Definition, render.Peers(f.annex))
	return f, err
}

func warn(warnings []string) {
	for _, warning := range warnings {
		notef("warning: %s", warning)
	}
}

func newCheckCommand(a *app) *cobra.Command {
	var strict bool
	cmd := &cobra.Command{
		Use: "check FILE", SuggestFor: []string{"validate", "lint"},
		Short: "Check a graph file, without an engine",
		Long: `Report every mistake in a graph file, with its line and the likely fix, and warn
of what is valid but probably not meant. FILE may be - for standard input.`,
		Example: "  qengine check orders.yaml\n  qengine check orders.yaml --strict --json",
		Args:    takes("FILE"), ValidArgsFunction: first(graphFiles()),
		RunE: func(_ *cobra.Command, args []string) error {
			f, err := loadGraphFile(args[0])
			mistakes := config.Mistakes{}
			if err != nil && !errors.As(err, &mistakes) {
				return err
			}
			text := ""
			if err == nil {
				text = fmt.Sprintf("%s is valid: %s, %s, %s, %s.\n", args[0], phrase.Count(len(f.Queues), "queue"), phrase.Count(len(f.Selectors), "selector"),
					phrase.Count(len(render.Peers(f.annex)), "outside edge"), phrase.Count(len(f.annex.Users), "user"))
			}
			if !a.json {
				warn(f.warnings)
			}
			report := struct {
				Valid    bool            `json:"valid"`
				Mistakes config.Mistakes `json:"mistakes"`
				Warnings []string        `json:"warnings"`
			}{err == nil, mistakes, append([]string{}, f.warnings...)}
			if strict && len(f.warnings) > 0 {
				err = fmt.Errorf("%s has %s, and --strict allows none", args[0], phrase.Count(len(f.warnings), "warning"))
			}
			return cmp.Or(err, a.show(report, text))
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "fail on warnings too")
	return cmd
}

func newApplyCommand(a *app) *cobra.Command {
	var options graph.ApplyOptions
	cmd := &cobra.Command{
		Use: "apply FILE", Short: "Make a running engine match a graph file",
		Long: `Create and update what the file declares, and remove what an earlier file
declared and this one does not, all or nothing. It never deletes messages: a
dropped queue that holds some is kept, with a warning. FILE may be - for
standard input.`,
		Example: "  qengine apply orders.yaml --dry-run\n  qengine apply orders.yaml",
		Args:    takes("FILE"), ValidArgsFunction: first(graphFiles()),
		RunE: func(cmd *cobra.Command, args []string) error {
			f, err := loadGraphFile(args[0])
			if err != nil {
				return err
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error { return a.apply(ctx, c, f, options) })
		},
	}
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "show the difference, and change nothing")
	return cmd
}

func (a *app) apply(ctx context.Context, c *client.Client, f graphFile, options graph.ApplyOptions) error {
	before, err := c.Graph(ctx)
	if err != nil {
		return err
	}
	annex, err := config.DecodeAnnex(before.Annex)
	if err != nil {
		return err
	}
	changes, err := c.Apply(ctx, f.Definition, options)
	if err != nil {
		return err
	}
	changes.Warnings = slices.Concat(changes.Warnings, f.warnings)
	outside := render.CompareAnnexes(annex, f.annex)
	text := render.Difference(changes, outside, before, f.Definition)
	switch {
	case text == "":
		text = "Nothing to change: the engine matches the file.\n"
	case options.DryRun:
		text += "Dry run: nothing was changed.\n"
	default:
		text += "Applied.\n"
	}
	if !a.json {
		warn(changes.Warnings)
	}
	return a.show(struct {
		graph.Changes
		render.AnnexChanges
		DryRun bool `json:"dry_run"`
	}{changes, outside, options.DryRun}, text)
}
