"""The Grafana dashboard. generate.py writes it to dashboard.json."""

from grafana_foundation_sdk.builders import dashboard as builders
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.common import BigValueColorMode

from panels import DATA_SOURCE, figure, graph, heat_map, states, timeline

Panels = list[Builder[models.Panel]]

MEMBER = "member {{member}}"
LINK = "{{member}} → {{peer}}"


def now(metric: str, *matchers: str) -> str:
    """Selects a metric of the chosen cluster."""
    return metric + "{" + ", ".join(['cluster="$cluster"', *matchers]) + "}"


def rate(metric: str, *matchers: str) -> str:
    """A counter's increase per second."""
    return f"rate({now(metric, *matchers)}[$__rate_interval])"


def by_member(expression: str) -> str:
    """Adds the label `member`, so that legends use the same numbers as `peer`."""
    members = f"group by (instance, member) ({now('yolmt_member_info')})"
    return f"({expression}) * on (instance) group_left (member) {members}"


def quantile(fraction: float, histogram: str, labels: str = "le") -> str:
    """A quantile of a histogram, over the whole cluster unless `labels` keeps more."""
    return f"histogram_quantile({fraction}, sum by ({labels}) ({rate(histogram + '_bucket')}))"


def buckets(histogram: str) -> str:
    """A histogram's buckets, over the whole cluster."""
    return f"sum by (le) ({rate(histogram + '_bucket')})"


LATENCY = "yolmt_decision_latency_seconds"
ROUNDS = "yolmt_decision_rounds"
SYNC = "yolmt_storage_sync_seconds"
# Every member counts every decision, so a sum would count each several times.
DECISIONS = f"max({rate('yolmt_decisions_total')})"
MEAN_ROUNDS = f"sum({rate(ROUNDS + '_sum')}) / sum({rate(ROUNDS + '_count')})"


def summary() -> Panels:
    """The top line: is anything wrong now?"""
    return [
        figure(
            "Majority",
            "Whether any member reaches a majority. Without one, nothing is decided.",
            "none",
            f"max({now('yolmt_has_majority')}) or vector(0)",
        )
        .mappings(states(("DOWN", "red"), ("UP", "green")))
        .color_mode(BigValueColorMode.BACKGROUND),
        figure(
            "Members not ready",
            "Members that are down, joining or cut off.",
            "none",
            f"max({now('yolmt_members')}) - sum({now('yolmt_ready')})",
            (1, "orange"),
        ),
        figure("Decisions a second", "For the whole cluster.", "short", DECISIONS),
        figure(
            "Latency, 99th percentile",
            "From the opening of an instance on a member to its decision on that member's disk.",
            "s",
            quantile(0.99, LATENCY) + " >= 0",
            (0.25, "orange"),
            (1, "red"),
        ).no_value("idle"),
        figure(
            "Rounds a decision",
            "The mean. It is 1 while nobody is suspected.",
            "none",
            MEAN_ROUNDS + " >= 0",
            (1.2, "orange"),
            (2.5, "red"),
        )
        .decimals(2)
        .no_value("idle"),
        figure(
            "Quota used",
            "On the fullest member. From 90%, it refuses new proposals.",
            "percentunit",
            f"max({now('yolmt_database_size_bytes')} / {now('yolmt_storage_quota_bytes')})",
            (0.8, "orange"),
            (0.9, "red"),
        ).decimals(1),
    ]


def decisions() -> Panels:
    """How much is decided, and how fast."""
    return [
        graph("Decisions a second", "For the whole cluster.", "short", {"decisions": DECISIONS}),
        graph(
            "Decision latency",
            "From the opening of an instance on a member to its decision on that member's disk.",
            "s",
            {f"p{percent}": quantile(percent / 100, LATENCY) for percent in (50, 90, 99)},
        ),
        heat_map(
            "Decision latency, heat map",
            "A second band shows the instances that waited for a silent coordinator.",
            "s",
            buckets(LATENCY),
        ),
        heat_map(
            "Rounds for each decision",
            "A round is lost when its coordinator is suspected.",
            "none",
            buckets(ROUNDS),
        ),
        graph(
            "Open instances",
            "Proposed and not yet decided.",
            "short",
            {MEMBER: by_member(now("yolmt_open_instances"))},
        ),
        graph(
            "Oldest open instance",
            "A line that keeps rising is an instance that is stuck.",
            "s",
            {MEMBER: by_member(now("yolmt_oldest_open_instance_seconds"))},
        ),
    ]


def members() -> Panels:
    """The members and the links between them."""
    return [
        timeline(
            "Readiness",
            "Ready means joined and in reach of a majority. A gap is a failed scrape.",
            MEMBER,
            by_member(now("yolmt_ready")),
            states(("not ready", "red"), ("ready", "green")),
        ),
        timeline(
            "Who suspects whom",
            "1 → 2 is member 1's opinion of member 2.",
            LINK,
            by_member(now("yolmt_peer_suspected")),
            states(("trusts", "green"), ("suspects", "red")),
        ),
        graph(
            "Suspicion window",
            "The silence after which a peer is suspected. It widens after false suspicions.",
            "s",
            {LINK: by_member(now("yolmt_peer_suspicion_window_seconds"))},
        ),
        graph(
            "Lag",
            "Decisions and retirements that a member has not confirmed, by its peers' worst count.",
            "short",
            {"member {{peer}}": f"max by (peer) ({now('yolmt_peer_lag_entries')})"},
        ),
        graph(
            "Buffered messages",
            "Algorithm messages that wait for an acknowledgement.",
            "short",
            {LINK: by_member(now("yolmt_buffered_messages"))},
        ),
        graph(
            "Resends a second",
            "Algorithm messages that were sent more than once.",
            "short",
            {LINK: by_member(rate("yolmt_resent_messages_total"))},
        ),
    ]


def resources() -> Panels:
    """Disk and memory."""
    return [
        graph(
            "Sync time, 99th percentile",
            "Every decision waits for syncs.",
            "s",
            {MEMBER: by_member(quantile(0.99, SYNC, "instance, le"))},
        ),
        graph(
            "Database size and quota",
            "Retire prefixes to free space.",
            "bytes",
            {
                MEMBER: by_member(now("yolmt_database_size_bytes")),
                "quota": f"min({now('yolmt_storage_quota_bytes')})",
            },
        ),
        graph(
            "Memory",
            "Resident memory of each member's process.",
            "bytes",
            {MEMBER: by_member(now("process_resident_memory_bytes"))},
        ),
    ]


def calls() -> Panels:
    """What clients ask, and what they get."""
    errors = rate("yolmt_calls_total", 'status!="OK"')
    return [
        graph(
            "Calls a second",
            "Finished calls, by method.",
            "short",
            {"{{method}}": f"sum by (method) ({rate('yolmt_calls_total')})"},
        ),
        graph(
            "Errors a second",
            "Calls that did not end with OK.",
            "short",
            {"{{method}} {{status}}": f"sum by (method, status) ({errors})"},
        ).no_value("no errors"),
        graph(
            "Waiters",
            "Requests that wait for a decision.",
            "short",
            {MEMBER: by_member(now("yolmt_waiters"))},
        ),
    ]


def dashboard() -> models.Dashboard:
    """Lays the panels out in rows."""
    board = (
        builders.Dashboard("yolmt")
        .uid("yolmt")
        .tags(["yolmt"])
        .refresh("10s")
        .time("now-30m", "now")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            builders.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(
            builders.QueryVariable("cluster")
            .label("Cluster")
            .datasource(DATA_SOURCE)
            .query("label_values(yolmt_members, cluster)")
            .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
            .sort(models.VariableSort.ALPHABETICAL_ASC)
        )
    )
    for panel in summary():
        board.with_panel(panel)
    rows = {"Decisions": decisions, "Members": members, "Resources": resources, "Clients": calls}
    for title, panels in rows.items():
        board.with_row(builders.Row(title))
        for panel in panels():
            board.with_panel(panel)
    built = board.build()
    # Links to a panel use its id, which the builder leaves unset.
    for number, placed in enumerate(built.panels or [], start=1):
        placed.id_val = number
    return built
