package console_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/queue"
)

const shop = `
queues: {orders: {limit: 100}, packing: {history: 10}, audit: , failed: }
selectors:
  - {name: pack, from: orders, move: packing, credit: 8}
  - {name: tap, from: orders, copy: audit}
  - {name: poison, from: packing, when: dead-letter, move: failed}
wsrm:
  destinations: [{path: /rm/orders, queue: orders}]
`

const shopUsers = `
users:
  - {name: root, token: ` + adminToken + `, admin: true}
  - {name: packer, token: token-of-the-packer, consume: [packing]}
`

func node(name string) string { return fmt.Sprintf(`.node[data-queue=%q]`, name) }
func link(name string) string { return fmt.Sprintf(`.link[data-selector=%q]`, name) }

func TestAnOperatorFindsABottleneckAndActs(t *testing.T) {
	s := newSite(t, shop)
	b := s.open("")
	b.sees("#overview", "Nothing is held up")
	b.sees(".node.peer", "WS-RM /rm/orders")

	s.publish("orders", 50, queue.Message{Body: []byte("an order")})
	b.sees(link("tap")+".flowing:not([data-trouble])", "/s")
	b.sees(node("orders"), "50%")
	b.sees(link("pack")+`[data-trouble="stuck"]`, "8 of 8")
	b.sees(node("packing")+`[data-trouble="stuck"]`, "8 held")
	b.shot("overview")

	b.click(node("orders"))
	b.sees("#why", "packing has no consumer")
	b.sees("#why code", "qengine sub packing")
	b.sees("#depth-chart", "waiting 42")
	b.await(`all("#depth-chart .curve").length === 2`)

	b.click(link("pack") + " .frame")
	b.fill(`[data-name="pack"] [name="credit"]`, "20")
	b.press(kb.Enter)
	b.sees(link("pack"), "20 of 20")
	b.click(`[data-name="pack"] [name="pause"]`)
	b.sees(`[data-name="pack"] [name="pause"]`, "Resume")
	b.shot("selectors")
	if pack := s.stats().Selectors["pack"]; !pack.Paused || pack.Window != 20 {
		t.Fatalf("pack is %+v, want it paused with a window of 20", pack)
	}

	b.click("#publish-open")
	b.fill(`#publish [name="body"]`, "Grüße")
	b.fill(`#publish [name="address"]`, "not an address")
	b.fill(`#publish [name="headers"]`, "Region: eu\nRegion: uk")
	b.click(`#publish [name="send"]`)
	b.sees("#publish .error", "address")
	b.shot("publish")
	b.fill(`#publish [name="address"]`, "orders.test")
	b.click(`#publish [name="send"]`)
	b.sees("#notice", "was stored")
	page, err := s.Peek(t.Context(), "orders", queue.PeekOptions{Match: "orders.test"})
	if must(t, err); len(page.Entries) != 1 || string(page.Entries[0].Body) != "Grüße" || fmt.Sprint(page.Entries[0].Headers) != "map[Region:[eu uk]]" {
		t.Fatalf("the test message is stored as %+v", page.Entries)
	}

	b.click("#tab-waiting")
	b.click(`#messages [name="more"]`)
	b.await(`all("#messages details").length === 31`)

	s.reject("packing", 3, "no such article")
	b.click(`#queue-list [title="packing"]`)
	b.sees("#detail-name", "packing")
	b.click("#tab-dead")
	b.await(`all("#messages details").length === 3`)
	b.click("#messages summary")
	b.sees("#messages dd", "no such article")
	b.shot("dead-letters")
	b.click(`#messages [name="redrive"]`)
	b.sees("#confirm", "3 dead letters from failed back to packing")
	b.click("#confirm-yes")
	b.sees("#notice", "Sent back 3 messages")
	if q := s.stats().Queues; q["failed"].Waiting != 0 || q["packing"].Waiting != 20 {
		t.Fatalf("after the redrive failed has %d and packing %d, want 0 and 20", q["failed"].Waiting, q["packing"].Waiting)
	}

	c, err := s.Consume(t.Context(), "packing", client.ConsumerConfig{Name: "packer", Credit: 1})
	must(t, err)
	d, err := c.Next(t.Context())
	must(t, err)
	must(t, d.ConfirmAck(t.Context()))
	b.sees(".node.consumer", "packer")
	b.click("#tab-history")
	b.sees("#messages details", "processed")

	b.expect("ERR_CONNECTION", "ERR_EMPTY_RESPONSE", "503")
	s.stop()
	b.sees("#offline", "out of date")
}

func TestUsersTextStaysText(t *testing.T) {
	const markup = `<img src=x onerror="window.ran=1"><script>window.ran=1</script>`
	s := newSite(t, fmt.Sprintf(`{queues: {__proto__: , constructor: }, selectors: [{name: toString, from: constructor, filter: %q, move: __proto__}]}`,
		"address == '"+markup+"'"))
	s.publish("__proto__", 1, queue.Message{ID: markup, Group: markup, Headers: queue.Headers{"X-Note": {markup}}, Body: []byte(markup + "\u202e\x1b")})
	s.publish("__proto__", 1, queue.Message{Body: []byte{0xff, 0, '<'}})
	s.publish("__proto__", 1, queue.Message{Body: []byte("x" + strings.Repeat("é", 400_000))})
	b := s.open("#queue=__proto__&tab=waiting")
	for i := 3; i > 0; i-- {
		b.click(fmt.Sprintf("#messages details:nth-child(%d) summary", i))
	}
	b.sees("#messages pre", markup+`\u202e\u001b`)
	b.sees("#messages pre", "ff 00 3c")
	b.sees("#messages pre", "xééé")
	b.sees("#messages", "Only the start is shown")
	b.await(`all("#messages dd").filter((e) => e.textContent === %q).length === 3`, markup)
	b.shot("messages")
	b.click("#tab-selectors")
	b.sees("#selectors dd", markup)

	b.press("/" + markup + kb.Enter)
	b.sees("#unknown", markup)
	b.await(`!window.ran && all("img").length === 1 && all("script").length === 1`)
	b.await(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`)

	b.expect("TrustedHTML")
	if _, err := evaluate[string](b, `document.body.innerHTML = "<b>"`); err == nil || !strings.Contains(err.Error(), "TrustedHTML") {
		t.Errorf("the page may turn a string into markup: %v", err)
	}
}

func TestSignInGivesTheRightsOfTheToken(t *testing.T) {
	s := newSite(t, shop+shopUsers)
	s.publish("orders", 1, queue.Message{})
	b := s.open("#queue=packing&tab=selectors")
	b.expect("401")
	b.fill("#token", "not-a-token-☃")
	b.press(kb.Enter)
	b.sees("#sign-in", "not the token of any user")
	b.shot("sign-in")
	b.fill("#token", "token-of-the-packer")
	b.press(kb.Enter)
	b.sees("#sign-out", "packer")
	b.sees("#selectors", "poison")
	b.sees(node("failed"), "absent or hidden")
	b.await(`all("#queue-list a").length === 1 && !all("#publish-open, #selectors form").some(seen)`)
	b.await(`!document.body.textContent.includes("orders") && !document.cookie && !localStorage.length && !location.href.includes("token")`)

	b.click("#sign-out")
	b.await(`seen($("#sign-in")) && !sessionStorage.length && !document.body.textContent.includes("poison")`)
}

func TestAnotherOriginCannotDriveIt(t *testing.T) {
	s := newSite(t, shop)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><body>") }))
	defer other.Close()
	b := newTab(t, 800, 600)
	b.expect("403", "CORS", "ERR_FAILED", "frame-ancestors")
	b.do(chromedp.Navigate(other.URL))
	read, err := evaluate[bool](b, fmt.Sprintf(`(async (engine) => {
		await fetch(engine + "/v1/selectors/pack/pause", {method: "POST", mode: "no-cors"});
		const frame = Object.assign(document.createElement("iframe"), {src: engine});
		await new Promise((loaded) => { frame.onload = loaded; document.body.append(frame) });
		return fetch(engine + "/v1/console").then(() => true, () => false);
	})(%q)`, s.url))
	if must(t, err); read || s.stats().Selectors["pack"].Paused {
		t.Errorf("another origin could read (%v) or pause", read)
	}
	if b.close(); !strings.Contains(strings.Join(b.errors, "\n"), "frame-ancestors") {
		t.Errorf("the console was shown in a frame: the log has only %q", b.errors)
	}
}

// manyQueues declares lines of five queues, each with a selector to the next.
func manyQueues(count int) string {
	var queues, selectors strings.Builder
	for i := range count {
		name := func(step int) string { return fmt.Sprintf("team%03d.step%d", i/5, step) }
		fmt.Fprintf(&queues, "  %s:\n", name(i%5))
		if i%5 > 0 {
			fmt.Fprintf(&selectors, "  - {name: s%d, from: %s, move: %s}\n", i, name(i%5-1), name(i%5))
		}
	}
	return "queues:\n" + queues.String() + "selectors:\n" + selectors.String()
}

func TestFiveHundredQueuesByKeyboard(t *testing.T) {
	s := newSite(t, manyQueues(500))
	s.publish("team077.step0", 2000, queue.Message{})
	b := s.open("")
	b.await(`all(".node.queue").length === 501 && all("#queue-list a").length === 501`)
	b.shot("many")

	b.press("/077" + kb.ArrowDown + kb.ArrowDown + kb.Enter)
	b.sees("#queue-count", "5 of 501 queues")
	b.sees("#detail-name", "team077.step1")
	b.await(`((r) => r.width > 120 && document.elementFromPoint(r.x + 20, r.y + 20).closest(%[1]q))($(%[1]q).getBoundingClientRect())`, node("team077.step1"))
	b.shot("many-selected")

	b.press("f")
	b.await(`all(".node.queue").length === 5`)
	b.press("g" + kb.ArrowDown + kb.Enter)
	b.sees("#detail-name", "team077.step2")
	b.press("d" + kb.ArrowRight)
	b.sees("#selectors", "s388")
	b.press(kb.Tab + " ")
	b.sees("#notice", "s388 is paused")
	b.press(kb.Escape)
	b.sees("#overview", "team077.step4 has no consumer")

	b.press("/team77.step1" + kb.Enter)
	b.sees("#unknown", `did you mean "team077.step1"`)
}

func TestNarrowScreenInTheDark(t *testing.T) {
	s := newSite(t, shop)
	s.publish("orders", 100, queue.Message{})
	b := newTab(t, 360, 740)
	b.prefer("dark")
	b.do(chromedp.Navigate(s.url))
	const brightness = `Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)[0])`
	const fits = `all("html, #top, #panel, #queues").every((e) => e.scrollWidth <= e.clientWidth)`
	b.sees(node("orders"), "full")
	b.await(brightness + ` < 64 && !seen($("#panel")) && ` + fits)
	b.await(`$("#legend").getBoundingClientRect().right <= innerWidth - 12`)
	b.shot("narrow-graph")

	b.click(`#panes [data-pane="queues"]`)
	b.click(`#queue-list [title="orders"]`)
	b.sees("#why", "no consumer")
	b.await(`!seen($("#graph")) && ` + fits)
	b.shot("narrow-status")
	b.click("#tab-selectors")
	b.sees("#selectors", "8 of 8")
	b.await(fits)

	b.click("#theme")
	b.do(chromedp.Reload())
	b.await(brightness + ` > 192 && $("#theme").textContent.includes("light")`)
}
