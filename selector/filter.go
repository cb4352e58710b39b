package selector

import (
	"fmt"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/vm"

	"github.com/queuegraph/qengine/queue"
)

// Bounds on a filter, which runs in the engine's one routing goroutine.
const (
	maxFilterBytes = 4096
	maxFilterNodes = 500
	// maxFilterMemory bounds the elements that one evaluation may create.
	maxFilterMemory = 100_000
)

type filterInput struct {
	Address string            `expr:"address"`
	Headers map[string]string `expr:"headers"`
	Body    any               `expr:"body"`
	Meter   *meter            `expr:"the meter"`
}

type filter struct {
	program                        *vm.Program
	usesHeaders, usesBody, metered bool
	refusal                        string
}

func compileFilter(text string) (*filter, error) {
	if len(text) > maxFilterBytes {
		return nil, queue.ErrInvalid.Withf("filter has %d bytes: use at most %d", len(text), maxFilterBytes)
	}
	if hasHugePattern(text) {
		return nil, queue.ErrInvalid.Withf("filter %.100q is not valid: its patterns have more than %d states with their repeats written out; use + or * for a large {N}", text, maxPatternStates)
	}
	f := &filter{}
	options := []expr.Option{expr.Env(filterInput{}), expr.AsBool(), expr.MaxNodes(maxFilterNodes), expr.Patch(f)}
	// The clock would make routing unrepeatable, and the rest can take memory or time without bound.
	for _, name := range []string{"now", "repeat", "reduce", "replace", "join", "toJSON", "toBase64", "uniq"} {
		options = append(options, expr.DisableBuiltin(name))
	}
	program, err := expr.Compile(text, options...)
	cause := f.refusal
	if err == nil && cause == "" { // the meter hides types, so it goes in once they are checked
		m := &metering{}
		program, err = expr.Compile(text, append(options, spend, expr.Patch(m))...)
		cause, f.metered = m.refusal, m.charged
	}
	if err != nil {
		cause, _, _ = strings.Cut(err.Error(), "\n")
	}
	if cause != "" {
		return nil, queue.ErrInvalid.Withf(`filter %.100q is not valid: %s; write a condition over address, headers and body, as in headers.region == "eu" && body.total > 100`, text, cause)
	}
	f.program = program
	return f, nil
}

// Visit notes what the filter reads, makes header look-ups ignore case, and
// refuses what would let its cost grow faster than the message.
func (f *filter) Visit(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.IdentifierNode:
		f.usesHeaders = f.usesHeaders || n.Value == "headers" || n.Value == "$env"
		f.usesBody = f.usesBody || n.Value == "body" || n.Value == "$env"
	case *ast.MemberNode:
		if isHeaders(n.Node) {
			lowerCase(&n.Property)
		}
	case *ast.BinaryNode:
		if n.Operator == "in" && isHeaders(n.Right) {
			lowerCase(&n.Left)
		}
	case *ast.VariableDeclaratorNode:
		f.refusal = "let is not allowed"
	case *ast.PredicateNode:
		if ast.Find(n.Node, rereadsMessage) != nil {
			f.refusal = "a loop may read its own element, address and headers, but not body, a range or another loop"
		}
	}
}

func rereadsMessage(node ast.Node) bool {
	switch n := node.(type) {
	case *ast.IdentifierNode:
		return n.Value == "body" || n.Value == "$env"
	case *ast.BinaryNode:
		return n.Operator == ".."
	case *ast.PredicateNode:
		return true
	}
	return false
}

func isHeaders(node ast.Node) bool {
	name, ok := node.(*ast.IdentifierNode)
	return ok && name.Value == "headers"
}

func lowerCase(node *ast.Node) {
	if text, ok := (*node).(*ast.StringNode); ok {
		text.Value = strings.ToLower(text.Value)
		return
	}
	ast.Patch(node, &ast.BuiltinNode{Name: "lower", Arguments: []ast.Node{*node}})
}

func (f *filter) passes(c Candidate) (bool, error) {
	input := filterInput{Address: c.Address()}
	if f.metered {
		input.Meter = new(meter)
	}
	if f.usesHeaders {
		input.Headers = c.Headers()
	}
	if f.usesBody {
		body, err := c.Body()
		if err != nil {
			return false, fmt.Errorf("the body is not JSON: %w", err)
		}
		input.Body = body
	}
	machine := vm.VM{MemoryBudget: maxFilterMemory}
	result, err := machine.Run(f.program, input)
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		return false, fmt.Errorf("%.200s", cause)
	}
	passes, ok := result.(bool)
	if !ok {
		return false, fmt.Errorf("the result is %T, not true or false", result)
	}
	return passes, nil
}
