package selector

import (
	"fmt"
	"regexp/syntax"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/parser"
)

// maxFilterSteps bounds one evaluation. A step is about one byte looked at. The
// count depends only on the filter and the message, so routing stays repeatable.
const maxFilterSteps = 32_000_000

// maxPatternStates bounds the regular expressions of one filter, with their repeats written out.
const maxPatternStates = 10_000

const (
	stepsPerValue = 32
	// stepsPerDate allows for reading a time zone from the disk.
	stepsPerDate = 4000
)

// The names under which a metered filter finds its meter. No filter can spell them.
const meterVariable, spendFunction = "the meter", "the charge"

// A meter counts the steps of one evaluation.
type meter struct{ steps int64 }

// A tariff is the price of handing a value to an operation.
type tariff struct{ perCall, perElement, perStep int }

// spend charges for a value before an operation gets it, and passes it on.
var spend = expr.Function(spendFunction, func(args ...any) (any, error) {
	m, t, value := args[0].(*meter), args[1].(tariff), args[2]
	m.steps += int64(t.perCall) + int64(t.perElement)*int64(elements(value)) + int64(t.perStep)*int64(weigh(value, maxFilterSteps))
	if m.steps > maxFilterSteps {
		return nil, fmt.Errorf("it takes more than %d million steps on this message: look at less of it", maxFilterSteps/1_000_000)
	}
	return value, nil
})

func elements(value any) (n int) {
	switch v := value.(type) {
	case []any:
		n = len(v)
	case []string:
		n = len(v)
	case []int:
		n = len(v)
	case string:
		n = len(v)
	}
	return n
}

// weigh returns the steps that it takes to read all of a value. It stops counting soon after most.
func weigh(value any, most int) int {
	total := stepsPerValue
	switch v := value.(type) {
	case string:
		return len(v)
	case []any:
		for i := 0; i < len(v) && total <= most; i++ {
			total += stepsPerValue + weigh(v[i], most-total)
		}
	case map[string]any:
		for key, member := range v {
			if total += stepsPerValue + len(key) + weigh(member, most-total); total > most {
				break
			}
		}
	case []string:
		for _, text := range v {
			total += stepsPerValue + len(text)
		}
	case map[string]string:
		for key, text := range v {
			total += stepsPerValue + len(key) + len(text)
		}
	case []int:
		total += stepsPerValue * len(v)
	}
	return total
}

// A metering rewrites a filter so that loops, patterns and functions pay for what they are given.
type metering struct {
	charged bool
	refusal string
}

func (m *metering) charge(node *ast.Node, t tariff) {
	m.charged = true
	ast.Patch(node, &ast.CallNode{
		Callee:    &ast.IdentifierNode{Value: spendFunction},
		Arguments: []ast.Node{&ast.IdentifierNode{Value: meterVariable}, &ast.ConstantNode{Value: t}, *node},
	})
}

func (m *metering) Visit(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.BinaryNode:
		if n.Operator == "matches" {
			m.charge(&n.Left, tariff{perStep: patternSize(m.literal(n.Right, "the pattern after matches"))})
		}
	case *ast.BuiltinNode:
		m.chargeCall(n)
	case *ast.PredicateNode:
		ast.Walk(&n.Node, rereads{m})
	}
}

func (m *metering) chargeCall(n *ast.BuiltinNode) {
	t := tariff{perStep: 1}
	switch n.Name {
	case "len", "first", "last", "get", "type":
		return
	case "date", "timezone":
		t.perCall = stepsPerDate
	case "trim":
		if len(n.Arguments) == 2 {
			t.perStep += len(m.literal(n.Arguments[1], "what trim removes"))
		}
	}
	for i := len(n.Arguments) - 1; i >= 0; i-- {
		if loop, ok := n.Arguments[i].(*ast.PredicateNode); ok {
			t.perElement = len(loop.String())
		} else {
			m.charge(&n.Arguments[i], t)
		}
	}
}

// literal returns text that decides the cost of an operation, and so may not come from a message.
func (m *metering) literal(node ast.Node, what string) string {
	text, ok := node.(*ast.StringNode)
	if !ok {
		m.refusal = what + " must be text in quotes"
		return ""
	}
	return text.Value
}

// patternSize returns the most states that a regular expression can be in for one byte of text.
func patternSize(pattern string) int {
	parsed, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return 1 // the compiler reports it
	}
	return states(parsed)
}

func states(r *syntax.Regexp) int {
	n := 1
	if r.Op == syntax.OpLiteral {
		n = len(r.Rune)
	}
	for _, sub := range r.Sub {
		n += states(sub)
	}
	if r.Op == syntax.OpRepeat {
		n *= max(r.Min, r.Max, 1)
	}
	return n
}

// hasHugePattern looks at a filter before the compiler does, which would write its repeats out.
func hasHugePattern(text string) bool {
	tree, err := parser.Parse(text)
	if err != nil {
		return false // the compiler reports it
	}
	total := 0
	return ast.Find(tree.Node, func(node ast.Node) bool {
		if n, ok := node.(*ast.BinaryNode); ok && n.Operator == "matches" {
			if pattern, ok := n.Right.(*ast.StringNode); ok {
				total += patternSize(pattern.Value)
			}
		}
		return total > maxPatternStates
	}) != nil
}

// rereads charges for the envelope each time that a loop reads it.
type rereads struct{ *metering }

func (r rereads) Visit(node *ast.Node) {
	if n, ok := (*node).(*ast.IdentifierNode); ok && (n.Value == "headers" || n.Value == "address") {
		r.charge(node, tariff{perStep: 1})
	}
}
