package console_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/queuegraph/qengine/internal/testenv"
)

var shots = flag.String("shots", "", "folder in which to save screenshots of the tests")

// All tests share one browser, which the first of them starts.
var browser struct {
	once sync.Once
	ctx  context.Context
	err  error
	stop func()
}

func TestMain(m *testing.M) {
	confine()
	m.Run()
	if browser.stop != nil {
		browser.stop()
	}
}

func startBrowser(path string) {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.DisableGPU,
		// No name or address resolves but loopback's, so the browser's own services reach nothing either.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-domain-reliability", true),
		chromedp.Flag("disable-features", "Translate,MediaRouter,OptimizationHints,AutofillServerCommunication,DnsOverHttps,NetworkTimeServiceQuerying"),
		chromedp.Flag("disable-lcd-text", true),
	)
	allocator, stopAllocator := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, stop := chromedp.NewContext(allocator)
	browser.ctx, browser.err = ctx, chromedp.Do(ctx)
	browser.stop = func() { stop(); stopAllocator() }
}

// A tab is one page in Chromium. An error in its log fails the test.
type tab struct {
	t     testing.TB
	ctx   context.Context
	close func()

	errors   []string
	expected []string
}

func newTab(t testing.TB, width, height int64) *tab {
	t.Helper()
	path := testenv.Tool(t, "chromium", "the Debian package chromium")
	browser.once.Do(func() { startBrowser(path) })
	must(t, browser.err)
	ctx, closeTab := chromedp.NewContext(browser.ctx)
	b := &tab{t: t, ctx: ctx}
	must(t, chromedp.Do(ctx))
	var listening sync.WaitGroup
	log := chromedp.Console(ctx)
	listening.Go(func() {
		for m, err := range log {
			if err == nil && (m.Type == chromedp.ConsoleError || m.Type == chromedp.ConsoleException) {
				b.errors = append(b.errors, m.Text+" at "+m.URL)
			}
		}
	})
	b.close = sync.OnceFunc(func() {
		closeTab()
		listening.Wait()
		for _, text := range b.errors {
			if !slices.ContainsFunc(b.expected, func(part string) bool { return strings.Contains(text, part) }) {
				t.Errorf("the page logged: %s", text)
			}
		}
	})
	t.Cleanup(b.close)
	b.do(chromedp.EmulateViewport(width, height))
	b.prefer("light")
	return b
}

// open shows a site's console in a tab of a desktop's size.
func (s *site) open(fragment string) *tab {
	s.t.Helper()
	b := newTab(s.t, 1440, 900)
	b.do(chromedp.Navigate(s.url + "/" + fragment))
	return b
}

// expect allows errors that contain one of the texts.
func (b *tab) expect(texts ...string) { b.expected = append(b.expected, texts...) }

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	must(b.t, chromedp.Do(ctx, steps...))
}

func (b *tab) prefer(scheme string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	must(b.t, err)
}

func evaluate[T any](b *tab, script string) (T, error) {
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	const helpers = `const $ = (s) => document.querySelector(s), all = (s) => [...document.querySelectorAll(s)],
		seen = (e) => e.checkVisibility({visibilityProperty: true});`
	return chromedp.Run(ctx, chromedp.Evaluate[T]("{"+helpers+script+"}", chromedp.EvalAwaitPromise))
}

// await waits until a condition holds in the page. It may use $, all and seen.
func (b *tab) await(format string, args ...any) {
	b.t.Helper()
	condition, deadline := fmt.Sprintf(format, args...), time.Now().Add(patience)
	for range time.Tick(40 * time.Millisecond) {
		holds, err := evaluate[bool](b, "Boolean("+condition+")")
		if holds {
			return
		}
		if time.Now().After(deadline) {
			text, _ := evaluate[string](b, "document.body.innerText")
			b.shot("failure")
			b.t.Fatalf("gave up waiting for %s (%v) on a page with:\n%.3000s", condition, err, text)
		}
	}
}

// sees waits for a visible element that contains text.
func (b *tab) sees(selector, text string) {
	b.t.Helper()
	b.await("all(%q).some((e) => seen(e) && e.textContent.includes(%+q))", selector, text)
}

// click uses the mouse, so that it fails on what is covered or out of reach.
func (b *tab) click(selector string) {
	b.t.Helper()
	b.await("seen($(%q))", selector)
	at, err := evaluate[[2]float64](b, fmt.Sprintf(`const e = $(%q); if (!e.closest("svg")) e.scrollIntoView({block: "nearest"});
		const r = e.getBoundingClientRect(); [r.x + r.width/2, r.y + r.height/2]`, selector))
	must(b.t, err)
	b.do(chromedp.MouseClickXY(at[0], at[1]))
}

// press sends a key's text with its keydown, as a keyboard does, so that the page can keep it from being typed.
func (b *tab) press(keys string) {
	b.t.Helper()
	for _, key := range keys {
		events := kb.Encode(key)
		if len(events) == 3 {
			events[0].Text = events[1].Text
			events = slices.Delete(events, 1, 2)
		}
		for _, event := range events {
			_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, *event)
			must(b.t, err)
		}
	}
}

func (b *tab) fill(selector, text string) {
	b.t.Helper()
	b.click(selector)
	_, err := evaluate[bool](b, fmt.Sprintf(`$(%q).select(); document.execCommand("insertText", false, %+q)`, selector, text))
	must(b.t, err)
}

func (b *tab) capture() []byte {
	b.t.Helper()
	picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	must(b.t, err)
	return picture
}

func (b *tab) shot(name string) {
	b.t.Helper()
	if *shots != "" {
		must(b.t, os.WriteFile(filepath.Join(*shots, name+".png"), b.capture(), 0o644))
	}
}
