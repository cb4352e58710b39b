package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/queuegraph/qengine/internal/textin"
)

const (
	maxDepth = 16
	// maxValues bounds the keys and values of a file, and maxTextBytes their text, with every alias expanded.
	maxValues    = 500_000
	maxTextBytes = 4 * MaxFileBytes
)

// document returns the file's top node, within the limits, or nil after a mistake.
func (p *parser) document(data []byte) *yaml.Node {
	if len(data) > MaxFileBytes {
		p.errorf(1, "the file is larger than %d MiB: check that it is the graph file, or declare some queues at run time", MaxFileBytes>>20)
		return nil
	}
	text, err := textin.Decode(data)
	if err != nil {
		line := 1
		if doubt, ok := errors.AsType[*textin.EncodingError](err); ok {
			line = doubt.Line
		}
		p.errorf(line, "%v", err)
		return nil
	}
	if json.Valid(text) {
		text = jsonAsYAML(text)
	}
	if !p.screen(text) {
		return nil
	}
	root := p.onlyDocument(text)
	if root == nil || !(&budget{p: p}).admits(root, 0, root.Line) {
		return nil
	}
	return root
}

var jsonEscape = regexp.MustCompile(`\\u[dD][89abAB]..\\u....|\\.`)

// jsonAsYAML removes what JSON allows and the YAML library does not: tabs, surrogate pairs and \/.
func jsonAsYAML(text []byte) []byte {
	return jsonEscape.ReplaceAllFunc(bytes.ReplaceAll(text, []byte("\t"), []byte(" ")), func(escape []byte) []byte {
		var character string
		if len(escape) == len(`\/`) && escape[1] != '/' || json.Unmarshal([]byte(`"`+string(escape)+`"`), &character) != nil {
			return escape
		}
		return []byte(strings.Trim(strconv.QuoteToASCII(character), `"`))
	})
}

// screen refuses what the YAML library would report without a line, or spend much memory on.
func (p *parser) screen(text []byte) bool {
	line, marks := 1, 0
	for _, r := range string(text) {
		switch {
		case r == '\n':
			line++
		case unicode.IsControl(r) && r != '\t':
			p.errorf(line, "the file holds the control character %U: remove it, and check that this is a text file", r)
			return false
		case strings.ContainsRune(",:-?[{", r):
			if marks++; marks > maxValues {
				p.tooMany(line)
				return false
			}
		}
	}
	if bytes.Contains(text, []byte("! ")) {
		for i, line := range strings.Split(string(text), "\n") {
			if bareNegation.MatchString(quotedOrNote.ReplaceAllString(line, "_")) {
				p.errorf(i+1, "filter starts with !, which YAML would drop: put the value in quotes")
			}
		}
	}
	return true
}

func (p *parser) tooMany(line int) {
	p.errorf(line, "the file is too large with its aliases expanded: use at most %d keys and values, in %d MiB", maxValues, maxTextBytes>>20)
}

func (p *parser) onlyDocument(text []byte) *yaml.Node {
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			if root == nil {
				// A file that an editor has just truncated must not remove the whole graph.
				p.errorf(1, "the file is empty: declare a queue, or write \"queues: {}\" for an empty graph")
			}
			return root
		case err != nil:
			p.syntaxError(err, strings.Split(string(text), "\n"))
			return nil
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			p.errorf(document.Line, "a second document starts here: remove the --- and merge the two")
			return nil
		default:
			root = document.Content[0]
		}
	}
}

// A budget counts what a document would be with its aliases expanded.
type budget struct {
	p            *parser
	values, text int
}

// admits reports at line, which stays that of the first alias that was followed.
func (b *budget) admits(n *yaml.Node, depth, line int) bool {
	b.values++
	b.text += len(n.Value)
	switch {
	case depth > maxDepth:
		b.p.errorf(line, "the file is nested more than %d deep: check the brackets, and that no alias refers to itself", maxDepth)
		return false
	case b.values > maxValues || b.text > maxTextBytes:
		b.p.tooMany(line)
		return false
	case n.Alias != nil:
		return b.admits(n.Alias, depth+1, line)
	}
	return !slices.ContainsFunc(n.Content, func(child *yaml.Node) bool { return !b.admits(child, depth+1, max(line, child.Line)) })
}

var (
	yamlError     = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
	bareNegation  = regexp.MustCompile(`(?i)\bfilter: +! `)
	quotedOrNote  = regexp.MustCompile(`"(\\.|[^"\\])*"|'[^']*'|(^|\s)#.*`)
)

// slips are the usual causes of a syntax error, which the library often reports some lines off.
var slips = []struct {
	pattern *regexp.Regexp
	fix     string
}{
	{regexp.MustCompile(`^[ -]*\t`), "the line is indented with a tab, which YAML forbids: use spaces"},
	{regexp.MustCompile("^```"), "this is a Markdown fence: remove the line"},
	{regexp.MustCompile(`^\s*//`), "a comment starts with #, not //"},
	{regexp.MustCompile(`^ *\x{A0}`), "the line is indented with a no-break space: use plain spaces"},
	{regexp.MustCompile(`[:-]\x{A0}`), "a no-break space follows the colon or dash: use a plain space"},
	{regexp.MustCompile(`(:\s+|[\[,]\s*|-\s+)@`), `a value that starts with @ needs quotes, as in move: "@address"`},
	{regexp.MustCompile(`(:\s+|[\[,]\s*|-\s+)(\*([.,\]}\s]|$)|>\s*[,\]}])`), `a pattern that starts with * or > needs quotes, as in match: "*.eu"`},
	{regexp.MustCompile(`[\[{].*\$\{`), `a variable inside { } or [ ] needs quotes, as in token: "${TOKEN}"`},
}

// syntaxError never quotes the line, which may hold a secret.
func (p *parser) syntaxError(err error, lines []string) {
	for i, line := range lines {
		bare := quotedOrNote.ReplaceAllString(line, "_")
		for _, slip := range slips {
			if slip.pattern.MatchString(bare) {
				p.errorf(i+1, "%s", slip.fix)
			}
		}
		if p.gaveUp() {
			break
		}
	}
	if len(p.mistakes) > 0 {
		return
	}
	line, cause := 1, err.Error()
	if m := yamlError.FindStringSubmatch(cause); m != nil {
		line, _ = strconv.Atoi(m[1]) // no number means the first line
		cause = m[2]
	}
	if m := unknownAnchor.FindStringSubmatch(cause); m != nil {
		line = 1 + slices.IndexFunc(lines, func(text string) bool { return strings.Contains(text, "*"+m[1]) })
		p.errorf(line, "* starts an alias, and there is no such anchor: put the value in quotes, or define the anchor above")
		return
	}
	p.errorf(min(line, len(lines)), "this is not valid YAML (%s): from this line on, check the indentation, that brackets and quotes are closed, and that a value with a colon in it is quoted", cause)
}
