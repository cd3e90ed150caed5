"""The page of `yolmt algorithm check --report`, as Chromium lays it out."""

import html
import json
import re
import subprocess

from checking import ANY_PORT, PLANTED, check, variant
from harness import BROKEN, EXAMPLE, PATIENCE, ROOT

# It shows each page in a frame, since a page allows no script of its own.
MEASURE = """<!DOCTYPE html><pre></pre>FRAMES<script>
function measure({contentDocument: page, contentWindow: frame}) {
  const all = (selector) => [...page.querySelectorAll(selector)];
  const middle = (mark) => mark.getBBox().x + mark.getBBox().width / 2;
  const lanes = all(".process").map(middle);
  const lane = (x) => 1 + lanes.findIndex((each) => Math.abs(each - x) < 10);
  const marks = (kind) => all(".event path." + kind).map((mark) => lane(middle(mark)));
  const ends = (path) => [0, path.getTotalLength()].map((at) => path.getPointAtLength(at));
  const edge = page.querySelector("svg")?.getBoundingClientRect();
  return {
    text: page.body.innerText,
    tags: [...new Set(all("*").map((element) => element.localName))],
    loaded: frame.performance.getEntriesByType("resource").length,
    colours: ["color", "backgroundColor"].map((it) => frame.getComputedStyle(page.body)[it]),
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
}
onload = () => {
  const frames = [...document.querySelectorAll("iframe")];
  document.querySelector("pre").textContent = JSON.stringify(frames.map(measure));
};
</script>"""

MARKUP = '</svg></td><img src="x"><script>alert(1)</script>&amp;'
HOSTILE = f"""name = {MARKUP!r}
    def value(self, state): return state.proposal
    def state_to_text(self, state): return self.name + "\\x1b[2J\\n"
    def message_to_text(self, message): return self.name * 5"""


def measure(directory, pages):
    frames = "".join(f'<iframe src="{page.name}" width="1200"></iframe>' for page in pages)
    (directory / "measure.html").write_text(MEASURE.replace("FRAMES", frames))
    command = [
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *("--allow-file-access-from-files", f"--user-data-dir={directory / 'profile'}"),
        (directory / "measure.html").as_uri(),
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert result.returncode == 0, result.stderr
    return json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", result.stdout, re.S)[1]))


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
    pages = disagreement, deadlock, hostile, passed = measure(tmp_path, paths)

    for page, printed in zip(pages, texts, strict=True):
        received = re.findall(r"^ +\d+  p(\d) receives .* from p(\d)", printed, re.M)
        assert page["arrows"] == [[int(sender), int(to), True] for to, sender in received]
        assert page["decisions"] == processes_that(r".*\n +DECIDES", printed)
        assert page["crashes"] == processes_that(" CRASHES", printed)
        assert page["suspicions"] == processes_that(".* now suspects", printed)
        assert all(state in page["text"] for state in re.findall("state: (.*)", printed))
        assert (page["clipped"], page["loaded"]) == (0, 0)
        assert not {"img", "script", "link"} & set(page["tags"])
        assert len(set(page["colours"])) == 2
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
