package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/queuegraph/qengine/internal/suggest"
)

// A usageError is a mistake in the command line itself.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// takes accepts the named arguments. Those in brackets may be left out.
func takes(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) > len(names):
			return usagef("unexpected argument %.60q: the form is `%s`, and text with spaces needs quotes", args[len(names)], cmd.UseLine())
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return usagef("%s is missing: the form is `%s`", names[len(args)], cmd.UseLine())
		}
		return nil
	}
}

// subcommandOnly refuses an argument where only a subcommand can stand.
func subcommandOnly(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	hint := suggest.Hint(args[0], slices.Values(names))
	if cmd.SuggestionsMinimumDistance = 2; hint == "" {
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			hint = fmt.Sprintf(" (did you mean %q?)", near[0])
		}
	}
	return usagef("unknown command %.60q%s", args[0], cmp.Or(hint, ": use "+strings.Join(names, ", ")))
}

func flagError(cmd *cobra.Command, err error) error {
	var unknown *pflag.NotExistError
	var invalid *pflag.InvalidValueError
	switch {
	case errors.As(err, &unknown):
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
		hint := suggest.Hint("--"+unknown.GetSpecifiedName(), slices.Values(names))
		return usagef("%w%s", err, cmp.Or(hint, " (if it is an argument, put -- before it)"))
	case errors.As(err, &invalid):
		return usagef("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	return usageError{err}
}

// conflict refuses two flags that were both given.
func conflict(cmd *cobra.Command, one, other string) error {
	if cmd.Flags().Changed(one) && cmd.Flags().Changed(other) {
		return usagef("--%s and --%s exclude each other: keep one", one, other)
	}
	return nil
}

// needs refuses a flag that was given without the one that it modifies.
func needs(cmd *cobra.Command, flag, other string) error {
	if cmd.Flags().Changed(flag) && !cmd.Flags().Changed(other) {
		return usagef("--%s has no effect without --%s: add that, or remove it", flag, other)
	}
	return nil
}

const ownFlagsOnly = "own-flags-only"

// withoutGlobalFlags is for a command that talks to no running engine.
func withoutGlobalFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Annotations = map[string]string{ownFlagsOnly: "yes"}
	cmd.PersistentPreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		cmd.InheritedFlags().VisitAll(func(f *pflag.Flag) {
			if f.Changed {
				err = usagef("--%s is for the commands that talk to a running engine, not for %s", f.Name, cmd.Name())
			}
		})
		return err
	}
	return cmd
}

// shortenHelp leaves the credential flags to the help of the root command.
func shortenHelp(help func(*cobra.Command, []string)) func(*cobra.Command, []string) {
	return func(cmd *cobra.Command, args []string) {
		shared := cmd.Annotations[ownFlagsOnly] == ""
		cmd.InheritedFlags().VisitAll(func(f *pflag.Flag) { f.Hidden = !shared || f.Name != "server" && f.Name != "json" })
		help(cmd, args)
		if shared && cmd.HasParent() {
			fmt.Fprintln(cmd.OutOrStdout(), "\nFor credentials, TLS and the engine's name, see `qengine --help`.")
		}
	}
}
