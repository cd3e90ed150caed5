"""The live page on the metrics port, as Chromium shows it."""

import contextlib
import itertools
import json
import re
import urllib.error
import urllib.request

import pytest

import yolmt
from checking import ANY_PORT, url, variant
from chromium import Browser
from harness import PATIENCE, Cluster, Member, wait_for

# An arrow counts by where it is drawn: from the member nearest its tail to the one nearest its tip.
MEASURE = """(() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((it) => it.textContent.trim());
  const box = (element) => element.getBoundingClientRect();
  const nearest = (path, at) => {
    const {x, y} = path.getPointAtLength(at).matrixTransform(path.getScreenCTM());
    const away = ({left, right, top, bottom}) =>
      Math.hypot((left + right) / 2 - x, (top + bottom) / 2 - y);
    return +all(".member .id").sort((a, b) => away(box(a)) - away(box(b)))[0].textContent;
  };
  const overlap = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const sticksOut = (a, b) =>
    a.left < b.left || a.right > b.right || a.top < b.top || a.bottom > b.bottom;
  const parts = all(".member .id, .member .state").map(box);
  const root = document.documentElement;
  return {
    text: document.body.innerText,
    readiness: texts("#readiness > *"),
    states: texts(".member .state"),
    arrows: all(".suspicion path").map((it) => [nearest(it, 0), nearest(it, it.getTotalLength())]),
    rows: all("#rows tr").map((row) => [...row.cells].map((cell) => cell.textContent)),
    changes: all("#events li").map((it) => it.lastChild.textContent).reverse(),
    figures: texts(".legend b"),
    lines: all(".series").map((it) => it.getTotalLength() > 0),
    outages: all(".outage").length,
    tags: all("body *").map((it) => it.localName),
    colours: ["color", "backgroundColor"].map((it) => getComputedStyle(document.body)[it]),
    overlaps: parts.some((a) => parts.some((b) => a !== b && overlap(a, b))),
    clipped: all("text, circle").some((it) => sticksOut(box(it), box(it.closest("svg")))),
    scrolls_sideways: root.scrollWidth > root.clientWidth,
  };
})()"""

# A snapshot for every second of an hour. Each adds 100 decisions, and a peer comes or goes.
AN_HOUR = """import("./page/history.js").then(({History}) => {
  const history = new History();
  const counts = (second, sum, ...buckets) => ({
    count: 100 * second,
    sum: sum * second,
    buckets: buckets.map(([bound, count]) => [bound, count * second]),
  });
  const snapshot = (second, run_id = 1) => ({
    run_id, uptime_seconds: second, member: 1, not_ready_reason: null,
    members: [{id: 1, state: "voting"}, {id: 2, state: second % 2 ? "voting" : "silent"}],
    decisions: 100 * second, versions: 7 * second,
    latency_seconds: counts(second, 1, [0.001, 25], [0.003, 75], [0.01, 98], [0.02, 100]),
    rounds: counts(second, 120, [1, 90], [2, 90], [3, 100], [4, 100]),
  });
  for (let second = 0; second < 3600; second++) history.add(1000 * second, snapshot(second));
  history.add(3600_000, snapshot(5000, 2));
  return {points: history.points, events: history.events.length};
})"""


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("browser")) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    """No script may fail. The tab is left empty, since an open page would go on polling."""
    yield chromium
    chromium.open("about:blank")
    failures = chromium.reported("Runtime.exceptionThrown")
    chromium.events.clear()
    assert not failures


@pytest.fixture
def lone_member(host, tmp_path_factory):
    """Starts one member of a cluster whose others never come."""
    with contextlib.ExitStack() as stack:

        def start(number, size, *options):
            peers = ",".join(f"{peer}={host.address()}" for peer in range(1, size + 1))
            directory = tmp_path_factory.mktemp("member")
            member = Member(number, host, directory, ("--members", peers, *options))
            stack.callback(member.kill)
            wait_for(
                "it to listen", lambda: member.assert_running() or member.metric("yolmt_members")
            )
            return member

        yield start


def page_url(member):
    return f"http://{member.command[member.command.index('--metrics-listen') + 1]}/"


def fetch(address, method="GET"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(urllib.request.Request(address, method=method), timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


def wait_until_shown(browser, condition=lambda page: True, **expected):
    page = {}

    def is_shown():
        page.update(browser.evaluate(MEASURE))
        return condition(page) and all(page[key] == value for key, value in expected.items())

    try:
        wait_for(f"the page to show {expected}", is_shown)
    except AssertionError as error:
        raise AssertionError(f"{error}, but it shows {page}") from None
    return page


def says(verdict):
    return lambda page: page["readiness"][0] == verdict


def test_the_page_follows_load_kills_and_restarts(browser, tmp_path):
    with (
        Cluster(tmp_path) as cluster,
        yolmt.Client(cluster.endpoints[0], timeout=PATIENCE) as client,
    ):
        first, second, third = cluster.members
        names = (f"secret-{number}" for number in itertools.count())

        def plots_load(page):
            client.propose(next(names), b"secret")
            client.put_key("secret", b"secret")
            return all(re.match(r"[\d.]*[1-9]", figure) for figure in page["figures"])

        browser.open(page_url(first))
        healthy = {"states": ["voting"] * 3, "arrows": []}
        page = wait_until_shown(browser, plots_load, lines=[True] * 6, **healthy)
        assert page["readiness"] == [
            "Ready",
            "Member 1 votes and reaches a majority: 3 of 3 voting.",
        ]

        third.kill()
        states = ["voting", "voting", "silent"]
        page = wait_until_shown(browser, says("Ready"), states=states, arrows=[[1, 3], [2, 3]])
        rows = [["1 (this)", "voting", "3"], ["2", "voting", "3"], ["3", "silent", "\N{EN DASH}"]]
        assert [row[:3] for row in page["rows"]] == rows
        assert "Member 3 is silent" in page["changes"]
        for served in (page["text"], fetch(page_url(first) + "page/snapshot.json")[1]):
            assert "secret" not in served
            assert first.endpoint.split(":")[0] not in served

        second.kill()
        readiness = ["Not ready", "cannot reach a majority of the members"]
        wait_until_shown(browser, readiness=readiness, arrows=[[1, 2], [1, 3]])

        first.kill()
        states = ["unreachable", "unknown", "unknown"]
        page = wait_until_shown(browser, says("No answer"), states=states, arrows=[], outages=3)
        assert "Member 1, which serves this page, last answered at" in page["readiness"][1]

        for member in cluster.members:
            member.start()
        page = wait_until_shown(browser, says("Ready"), **healthy)
        assert "Member 1 has restarted" in page["changes"]

    requests = [it["request"] for it in browser.reported("Network.requestWillBeSent")]
    assert all(it["url"].startswith((page_url(first), "data:")) for it in requests)
    assert {it["method"] for it in requests} == {"GET"}
    assert {it["entry"]["source"] for it in browser.reported("Log.entryAdded")} <= {"network"}


def test_text_stays_text_and_a_frozen_member_is_noticed(browser, lone_member, run_algorithm):
    markup = '</p><img src="x"><script>alert(1)</script>&amp;'
    algorithm = run_algorithm(*variant(f"name = {markup!r}"), *ANY_PORT)
    member = lone_member(1, 1, "--algorithm-endpoint", url(algorithm))
    browser.open(page_url(member))
    page = wait_until_shown(browser, says("Ready"))
    assert f"algorithm {markup}" in page["text"]
    assert not {"img", "script"} & set(page["tags"])

    member.freeze()
    wait_until_shown(browser, says("No answer"), states=["unreachable"])
    member.thaw()
    page = wait_until_shown(browser, says("Ready"), states=["voting"])
    assert "Member 1 answers again" in page["changes"]


@pytest.mark.parametrize("size", [1, 4, 9])
def test_the_page_fits_in_light_and_dark(browser, lone_member, size):
    number = min(size, 3)
    browser.open(page_url(lone_member(number, size, "--cluster", "w" * 63)))
    for width, scheme in [(1200, "light"), (320, "dark")]:
        browser.emulate(width, scheme)
        fits = {"overlaps": False, "clipped": False, "scrolls_sideways": False}
        page = wait_until_shown(browser, lambda page: len(page["states"]) == size, **fits)
        assert page["states"].count("silent") == size - 1
        text, background = (sum(map(int, re.findall(r"\d+", it))) for it in page["colours"])
        assert (background - text if scheme == "light" else text - background) > 500


def test_the_history_is_bounded_and_its_figures_are_right(browser, cluster):
    browser.open(page_url(cluster.members[0]))
    history = browser.evaluate(AN_HOUR)
    assert (len(history["points"]), history["events"]) == (121, 20)
    *_, steady, after_a_restart = history["points"]
    expected = {"decisions": 100, "versions": 7, "median": 0.002, "p99": 0.015}
    expected |= {"meanRounds": 1.2, "mostRounds": 3}
    assert {key: steady[key] for key in expected} == pytest.approx(expected)
    assert not expected.keys() & after_a_restart.keys()


def test_the_browser_refuses_other_origins_and_markup(browser, cluster):
    own, other = map(page_url, cluster.members[:2])
    browser.open(own)
    load = "fetch('{}healthz', {{mode: 'no-cors'}}).then(() => 'loaded', () => 'refused')"
    assert [browser.evaluate(load.format(it)) for it in (own, other)] == ["loaded", "refused"]
    write = "try { document.body.innerHTML = '<b></b>' } catch (error) { error.name }"
    assert browser.evaluate(write) == "TypeError"


def test_pages_share_snapshots_and_can_only_read(cluster):
    address = page_url(cluster.members[0]) + "page/snapshot.json"
    times = set()

    def has_seen_three():
        times.add(json.loads(fetch(address)[1])["uptime_seconds"])
        return len(times) == 3

    wait_for("three snapshots", has_seen_three)
    assert min(later - earlier for earlier, later in itertools.pairwise(sorted(times))) >= 0.5
    assert fetch(address, "POST")[0] == 405
