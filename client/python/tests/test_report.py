"""The page of `yolmt algorithm check --report`, as Chromium lays it out."""

import re

from checking import ANY_PORT, PLANTED, check, variant
from chromium import Browser
from harness import BROKEN, EXAMPLE, ROOT

MEASURE = """(() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const middle = (mark) => mark.getBBox().x + mark.getBBox().width / 2;
  const lanes = all(".process").map(middle);
  const lane = (x) => 1 + lanes.findIndex((each) => Math.abs(each - x) < 10);
  const marks = (kind) => all(".event path." + kind).map((mark) => lane(middle(mark)));
  const ends = (path) => [0, path.getTotalLength()].map((at) => path.getPointAtLength(at));
  const edge = document.querySelector("svg")?.getBoundingClientRect();
  return {
    text: document.body.innerText,
    tags: [...new Set(all("*").map((element) => element.localName))],
    lanes: lanes.length,
    arrows: all(".message").map(ends).map(([a, b]) => [lane(a.x), lane(b.x), b.y > a.y]),
    decisions: marks("decision"),
    crashes: marks("crash"),
    suspicions: marks("suspicion"),
    clipped: all("text").filter((text) => {
      const box = text.getBoundingClientRect();
      return box.left < edge.left || box.right > edge.right || box.bottom > edge.bottom;
    }).length,
  };
})()"""

# How much red, from 0 to 255, the page's and the diagram's backgrounds and texts have.
BRIGHTNESS = """
  [["body", "backgroundColor"], [".paper", "fill"], ["body", "color"], [".name", "fill"]]
  .map(([where, what]) => getComputedStyle(document.querySelector(where))[what])
  .map((colour) => parseInt(colour.slice("rgb(".length)))"""

MARKUP = '</svg></td><img src="x"><script>alert(1)</script>&amp;'
HOSTILE = f"""name = {MARKUP!r}
    def value(self, state): return state.proposal
    def state_to_text(self, state): return self.name + "\\x1b[2J\\n"
    def message_to_text(self, message): return self.name * 5"""


def processes_that(pattern, printed):
    return [int(it) for it in re.findall(rf"^ +\d+  p(\d){pattern}", printed, re.M)]


def test_the_page_draws_what_the_terminal_says(run_algorithm, tmp_path):
    cases = [
        ((PLANTED, "last-vote-wins"), 1),
        ((BROKEN, "never-suspects"), 1),
        (variant(HOSTILE), 1),
        ((EXAMPLE,), 0),
    ]
    algorithms = [run_algorithm(*program, *ANY_PORT) for program, _ in cases]
    paths = [tmp_path / f"{number}.html" for number in range(len(cases))]
    texts = [
        check(algorithm, "--size", 3, "--runs", 100, "--report", path, expect=code)
        for algorithm, path, (_, code) in zip(algorithms, paths, cases, strict=True)
    ]
    with Browser(tmp_path) as browser:
        pages = [browser.open(path.as_uri()) or browser.evaluate(MEASURE) for path in paths]
        requests = browser.reported("Network.requestWillBeSent")
        assert [it["request"]["url"] for it in requests] == [path.as_uri() for path in paths]
        assert browser.reported("Log.entryAdded") == []
        browser.open(paths[0].as_uri())
        for scheme, is_light in [("light", True), ("dark", False)]:
            browser.emulate(1200, scheme)
            light = [red > 128 for red in browser.evaluate(BRIGHTNESS)]
            assert light == [is_light, is_light, not is_light, not is_light]
    disagreement, deadlock, hostile, passed = pages

    for page, printed in zip(pages, texts, strict=True):
        received = re.findall(r"^ +\d+  p(\d) receives .* from p(\d)", printed, re.M)
        assert page["arrows"] == [[int(sender), int(to), True] for to, sender in received]
        assert page["decisions"] == processes_that(r".*\n +DECIDES", printed)
        assert page["crashes"] == processes_that(" CRASHES", printed)
        assert page["suspicions"] == processes_that(".* now suspects", printed)
        assert all(state in page["text"] for state in re.findall("state: (.*)", printed))
        assert page["clipped"] == 0
        assert not {"img", "script", "link"} & set(page["tags"])
    assert (disagreement["lanes"], len(disagreement["decisions"])) == (3, 2)
    assert disagreement["arrows"]
    assert disagreement["suspicions"]
    assert deadlock["crashes"] == [1]
    assert hostile["text"].startswith(f"{MARKUP} version 1: violation of agreement")
    assert "\x1b" not in texts[2]
    assert "no violation in 100 runs" in passed["text"]


def test_the_manual_shows_a_real_trace_and_its_diagram(run_algorithm, tmp_path):
    """To renew the picture, copy the lines from `<svg` to `</svg>` out of the page."""
    manual, page = (ROOT / "docs/algorithms.md").read_text(), tmp_path / "page.html"
    options = re.search(r"^Replay it with (.*)", manual, re.M)[1].split()
    algorithm = run_algorithm(PLANTED, "empty-is-no-value", *ANY_PORT)
    printed = check(algorithm, *options, "--report", page, expect=1)
    excerpts = re.search(r"^```console\n.*?\n(.*?)^```", manual, re.M | re.S)[1].split("[...]\n")
    assert all(excerpt in printed for excerpt in excerpts), printed
    assert (ROOT / "docs/counterexample.svg").read_text() in page.read_text()
