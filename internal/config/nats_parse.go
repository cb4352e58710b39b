package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"strings"

	"github.com/queuegraph/qengine/bridge"
	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/subject"
)

// maxBridges bounds each list of the nats section, since a bridge has a connection of its own.
const maxBridges = 1024

func parseNATS(section value) (n NATS) {
	lines := map[string]int{}
	each := func(list value, parse func(item value) (name string)) {
		for i, item := range list.items() {
			if i == maxBridges {
				item.errorf("%s has more than %d bridges: use wildcards, or @address", list.label, maxBridges)
				return
			}
			before := len(item.p.mistakes)
			name := parse(item)
			if first, taken := lines[list.label+name]; taken && len(item.p.mistakes) == before {
				item.errorf("the bridge on line %d is also called %q: give one of them a name of its own", first, name)
			}
			lines[list.label+name] = item.line
		}
	}
	var outItems []value
	section.fields("nats section", schema{
		"in": func(list value) {
			each(list, func(item value) string {
				n.In = append(n.In, parseNATSIn(item))
				return n.In[len(n.In)-1].Name
			})
		},
		"out": func(list value) {
			each(list, func(item value) string {
				n.Out, outItems = append(n.Out, parseNATSOut(item)), append(outItems, item)
				return n.Out[len(n.Out)-1].Name
			})
		},
	})
	for i, out := range n.Out {
		for _, in := range n.In {
			if feedsItself(out, in) {
				outItems[i].errorf("the bridge would feed itself: what it sends to %q comes back into %s through the bridge on line %d: change a subject, or give it a match or filter",
					out.Subject, out.Queue, lines["in"+in.Name])
			}
		}
	}
	return n
}

// feedsItself finds the loops that are certain. The hop limit stops the others.
func feedsItself(out NATSOut, in NATSIn) bool {
	if out.Queue != in.Queue || out.URL != in.URL || out.Match != "" || out.Filter != "" || out.Subject == "" || in.Subject == "" {
		return false
	}
	// What comes in has its subject as its address, so a bare @address sends it straight back.
	prefix, byAddress := subject.CutAddress(out.Subject)
	return byAddress && prefix == "" || subject.Overlap(subject.Covering(out.Subject), in.Subject) && (!byAddress || strings.HasSuffix(in.Subject, ">"))
}

// bridgeName is the default name, which stays the same whatever other bridges there are.
func bridgeName(queueName, peer string) string {
	name := queueName + "." + strings.NewReplacer("*", "any", ">", "all").Replace(peer)
	if name = strings.Trim(notInName.ReplaceAllString(name, "."), "."); len(name) > 80 {
		return fmt.Sprintf("%.64s-%.4x", name, sha256.Sum256([]byte(name)))
	}
	return name
}

func (v value) subject(check func(string) error) string {
	if text, ok := v.scalar(); ok && v.check(check(text)) {
		return text
	}
	return ""
}

// bridgeFields reads a bridge's own keys together with those of its server.
func (v value) bridgeFields(server *NATSServer, own schema, required ...string) map[string]value {
	maps.Copy(own, schema{
		"url":   func(v value) { server.URL = v.url("nats", "tls", "ws", "wss") },
		"token": func(v value) { server.Token = v.secret() },
		"creds": func(v value) { server.Creds = v.secretFile() },
		"nkey":  func(v value) { server.NKey = v.secretFile() },
		"tls":   func(v value) { server.TLS = v.wsrmTLS() },
	})
	given := v.fields("bridge", own, required...)
	if _, ok := given["url"]; !ok {
		refuseKeys(given, "is for a bridge with a url of its own: add url, or give the daemon's credentials to qengine serve", "creds", "nkey", "tls")
	} else if _, ok := given["creds"]; ok {
		refuseKeys(given, "cannot be combined with creds: keep one", "nkey")
	}
	return given
}

func (v value) secretFile() string {
	path := v.path()
	if !v.p.remote {
		_, err := Secret{File: path}.Resolve()
		v.check(err)
	}
	return path
}

func refuseKeys(given map[string]value, why string, keys ...string) {
	for _, key := range keys {
		if v, ok := given[key]; ok {
			v.errorf("%s %s", key, why)
		}
	}
}

func parseNATSIn(item value) (in NATSIn) {
	item.label = "a bridge"
	before := len(item.p.mistakes)
	given := item.bridgeFields(&in.NATSServer, schema{
		"name":        func(v value) { in.Name = v.text() },
		"queue":       func(v value) { in.Queue = v.queueName() },
		"subject":     func(v value) { in.Subject = v.subject(subject.CheckPattern) },
		"queue_group": func(v value) { in.QueueGroup = v.text() },
		"replies":     func(v value) { in.Replies = v.flag() },
		"stream":      func(v value) { in.Stream = v.text() },
		"consumer":    func(v value) { in.Consumer = v.text() },
		"domain":      func(v value) { in.Domain = v.text() },
		"credit":      func(v value) { in.Credit = credit.Setting(v.count(0, credit.Max)) },
	}, "queue")
	in.Name = cmp.Or(in.Name, bridgeName(in.Queue, cmp.Or(in.Stream, in.Subject)))
	if _, ok := given["url"]; !ok {
		refuseKeys(given, "is for a bridge with a url of its own: add url, or remove it", "token")
	}
	var check func() error
	if _, ok := given["stream"]; ok {
		refuseKeys(given, "is for a bridge from a subject, and this one reads a stream: remove it", "queue_group", "replies")
		check = new(in.StreamConfig()).Check
	} else if _, ok := given["subject"]; ok {
		refuseKeys(given, "is for a bridge from a stream: add stream, or remove it and let the queue's limit bound the subject", "consumer", "domain", "credit")
		check = new(in.SubjectConfig()).Check
	} else if len(item.p.mistakes) == before {
		item.errorf("this bridge has no subject or stream: add one")
	}
	if check != nil && len(item.p.mistakes) == before { // do not repeat what was reported at its own line
		item.check(check())
	}
	return in
}

func parseNATSOut(item value) (out NATSOut) {
	item.label = "a bridge"
	before := len(item.p.mistakes)
	given := item.bridgeFields(&out.NATSServer, schema{
		"name":    func(v value) { out.Name = v.text() },
		"queue":   func(v value) { out.Queue = v.queueName() },
		"subject": func(v value) { out.Subject = v.subject(subject.CheckTarget) },
		"confirm": func(v value) { out.Confirm = bridge.Confirm(v.keyword("none", "reply", "stream")) },
		"match":   func(v value) { out.Match = v.text() },
		"filter":  func(v value) { out.Filter = v.text() },
		"credit":  func(v value) { out.Credit = credit.Setting(v.count(0, credit.Max)) },
		"timeout": func(v value) { out.Timeout = v.positiveDuration() },
	}, "queue", "subject")
	out.Name = cmp.Or(out.Name, bridgeName(out.Queue, out.Subject))
	if _, ok := given["url"]; !ok && out.Subject != "" && subject.PublishQueue(out.Subject) == "" {
		refuseKeys(given, "is for a bridge with a url of its own, or to another engine: add url, or remove it", "token")
	}
	if len(item.p.mistakes) == before {
		item.check(new(out.Config()).Check())
	}
	return out
}
