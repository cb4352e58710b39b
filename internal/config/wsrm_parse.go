package config

import (
	"cmp"
	"math"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/queuegraph/qengine/wsrm"
)

var (
	plainPath = regexp.MustCompile(`^(/[\w.~@:+,=-]+)+$`)
	notInName = regexp.MustCompile(`[^\w-]+`)
	// ownPaths are the first segments that the daemon serves itself.
	ownPaths = []string{"v1", "metrics", "readyz", "healthz", "console"}
)

func parseWSRM(section value) (w WSRM) {
	lines := map[string]int{}
	claim := func(item value, what, name, fix string) {
		if first, taken := lines[what+name]; taken && name != "" {
			item.errorf("the %s %q is also used on line %d: %s", what, name, first, fix)
		}
		lines[what+name] = item.line
	}
	section.fields("wsrm section", schema{
		"destinations": func(list value) {
			for _, item := range list.items() {
				d := parseWSRMDestination(item)
				if _, taken := lines["path"+strings.ToLower(d.Path)]; !taken {
					claim(item, "destination name", d.Name, "give one of them another name")
				}
				claim(item, "path", strings.ToLower(d.Path), "give each its own")
				w.Destinations = append(w.Destinations, d)
			}
		},
		"sources": func(list value) {
			for _, item := range list.items() {
				s := parseWSRMSource(item)
				claim(item, "source name", s.Name, "give one of them a name of its own")
				claim(item, "path", strings.ToLower(s.AcksPath()), "give each its own")
				w.Sources = append(w.Sources, s)
			}
		},
	})
	return w
}

func (v value) checkServedPath(p string) {
	first, _, _ := strings.Cut(strings.TrimPrefix(p, "/"), "/")
	if !plainPath.MatchString(p) || path.Clean(p) != p {
		v.errorf("%s: the path %.80q is not valid: write one such as /rm/orders", v.label, p)
	} else if slices.Contains(ownPaths, strings.ToLower(first)) {
		v.errorf("%s: /%s belongs to qengine itself: use a path such as /rm/orders", v.label, first)
	}
}

func (v value) texts() (all []string) {
	for _, item := range v.oneOrMore() {
		all = append(all, item.text())
	}
	return all
}

func parseWSRMDestination(item value) (d WSRMDestination) {
	item.label = "a destination"
	before := len(item.p.mistakes)
	item.fields("destination", schema{
		"path": func(v value) {
			if text, ok := v.scalar(); ok {
				d.Path = cmp.Or(strings.TrimSuffix(text, "/"), text)
				v.checkServedPath(d.Path)
			}
		},
		"name":          func(v value) { d.Name = v.text() },
		"queue":         func(v value) { d.Queue = v.queueName() },
		"window":        func(v value) { d.Window = v.count(1, wsrm.MaxWindow) },
		"flow_control":  func(v value) { d.NoFlowControl = !v.flag() },
		"ordered":       func(v value) { d.Ordered = v.flag() },
		"replies":       func(v value) { d.Replies = v.flag() },
		"reply_wait":    func(v value) { d.ReplyWait = v.positiveDuration() },
		"callbacks":     func(v value) { d.Callbacks = v.texts() },
		"callback_tls":  func(v value) { d.CallbackTLS = v.wsrmTLS() },
		"max_sequences": func(v value) { d.MaxSequences = v.count(1, math.MaxInt32) },
		"inactivity":    func(v value) { d.Inactivity = v.positiveDuration() },
		"understood":    func(v value) { d.Understood = v.texts() },
	}, "path", "queue")
	d.Name = cmp.Or(d.Name, strings.Trim(notInName.ReplaceAllString(d.Path, "."), "."))
	config := d.Config()
	if len(item.p.mistakes) > before { // do not repeat what was reported at its own line
		config.Queue = "reported"
	}
	item.check(config.Check())
	return d
}

func parseWSRMSource(item value) (s WSRMSource) {
	item.label = "a source"
	before := len(item.p.mistakes)
	given := item.fields("source", schema{
		"name":       func(v value) { s.Name = v.text() },
		"queue":      func(v value) { s.Queue = v.queueName() },
		"match":      func(v value) { s.Match = v.text() },
		"filter":     func(v value) { s.Filter = v.text() },
		"url":        func(v value) { s.URL = v.url("http", "https") },
		"action":     func(v value) { s.Action = v.text() },
		"version":    func(v value) { s.Version = v.keyword("1.0", "1.1", "1.2") },
		"soap":       func(v value) { s.SOAP = v.keyword("1.1", "1.2") },
		"addressing": func(v value) { s.Addressing = v.keyword("2004/08", "2005/08") },
		"window":     func(v value) { s.Window = v.count(1, wsrm.MaxWindow) },
		"retry": func(v value) {
			v.fields("retry", schema{
				"initial": func(v value) { s.RetryInitial = v.positiveDuration() },
				"min":     func(v value) { s.RetryMin = v.positiveDuration() },
				"max":     func(v value) { s.RetryMax = v.positiveDuration() },
			})
		},
		"inactivity":    func(v value) { s.Inactivity = v.positiveDuration() },
		"replies":       func(v value) { s.Replies = v.queueName() },
		"reply_timeout": func(v value) { s.ReplyTimeout = v.duration() },
		"acks_to": func(v value) {
			if s.AcksTo = v.text(); s.AcksTo != "" {
				v.checkServedPath(s.AcksPath())
			}
		},
		"tls":      func(v value) { s.TLS = v.wsrmTLS() },
		"username": func(v value) { s.Username = v.text() },
		"password": func(v value) { s.Password = v.secret() },
		"token":    func(v value) { s.Token = v.secret() },
	}, "queue", "url")
	s.Name = cmp.Or(s.Name, s.Queue)
	if v, ok := given["tls"]; ok && strings.HasPrefix(string(s.URL), "http:") {
		v.errorf("tls has no effect on an http URL: use https, or remove tls")
	}
	// The secrets may be the daemon's alone, so only their presence is checked here.
	config := s.public()
	if config.URL = "http://reported"; len(item.p.mistakes) > before {
		config.Queue, config.Name, config.Replies = "reported", "", ""
	}
	if _, ok := given["password"]; ok {
		config.Password = "given"
	}
	if _, ok := given["token"]; ok {
		config.Token = "given"
	}
	item.check(config.Check())
	return s
}

// positiveDuration refuses 0, which would be taken for the default.
func (v value) positiveDuration() time.Duration {
	before := len(v.p.mistakes)
	d := v.duration()
	if d == 0 && len(v.p.mistakes) == before {
		v.errorf("%s 0 is not valid: use 1ms or more, or remove the key for its default", v.label)
	}
	return d
}

func (v value) wsrmTLS() (t WSRMTLS) {
	v.fields("tls setting", schema{
		"ca":          func(v value) { t.CA = v.path() },
		"cert":        func(v value) { t.Cert = v.path() },
		"key":         func(v value) { t.Key = v.path() },
		"server_name": func(v value) { t.ServerName = v.text() },
	})
	if (t.Cert == "") != (t.Key == "") {
		v.errorf("%s: cert and key go together: give both", v.label)
	} else if !v.p.remote {
		_, _, err := t.Load()
		v.check(err)
	}
	return t
}
