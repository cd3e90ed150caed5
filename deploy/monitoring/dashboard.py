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
VERSIONS = f"max by (kind) ({rate('yolmt_versions_total')})"
WRITES = 'method=~"PutKey|DeleteKey|AcquireLock|RenewLock|ReleaseLock|AppendLog|TrimLog"'
# The same as in alerts.yml. A client that runs out of time cancels its call.
FAILED = 'status=~"UNAVAILABLE|DEADLINE_EXCEEDED|CANCELLED|RESOURCE_EXHAUSTED"'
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
            "On the fullest member. From 90%, it refuses proposals, puts and appends.",
            "percentunit",
            f"max({now('yolmt_database_size_bytes')} / {now('yolmt_storage_quota_bytes')})",
            (0.8, "orange"),
            (0.9, "red"),
        ).decimals(1),
    ]


def decisions() -> Panels:
    """How much is decided, and how fast."""
    return [
        graph(
            "Decisions a second",
            "For the whole cluster. Versions of keys, locks and logs are counted apart.",
            "short",
            {"decisions": DECISIONS},
        ),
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


def chains() -> Panels:
    """Keys, locks and logs."""
    writes = rate("yolmt_calls_total", WRITES, 'status="OK"')

    def failed_share(methods: str) -> str:
        chosen = f'method=~"{methods}"'
        failed = rate("yolmt_calls_total", chosen, FAILED)
        return f"sum({failed}) / sum({rate('yolmt_calls_total', chosen)})"

    return [
        graph(
            "Writes a second",
            "Writes that got an answer, a mismatch included.",
            "short",
            {"{{method}}": f"sum by (method) ({writes})"},
        ),
        graph(
            "Versions a second",
            "Each version is one instance, and applies a batch of writes or an expiry.",
            "short",
            {"{{kind}}": VERSIONS},
        ),
        graph(
            "Failed writes",
            "The share of attempts that were refused, timed out or were given up.",
            "percentunit",
            {
                "keys and logs": failed_share("PutKey|DeleteKey|AppendLog"),
                "renewals of locks": failed_share("RenewLock"),
            },
        ).no_value("idle"),
        graph(
            "Held locks and keys with a TTL",
            "Every member times all of them. At --max-waiters it takes no new one.",
            "short",
            {MEMBER: by_member(now("yolmt_timers"))},
        ),
        graph(
            "Queued writes",
            "Writes that wait for a version, and clients that wait for a lock.",
            "short",
            {MEMBER: by_member(now("yolmt_queued_commands"))},
        ),
        graph(
            "Receipts in memory",
            "They expose repeated writes. Beyond about a million, some are read from disk.",
            "short",
            {MEMBER: by_member(now("yolmt_cached_receipts"))},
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
            "Log entries that a member has not confirmed, by its peers' worst count.",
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
        timeline(
            "Links",
            "1 → 2 is member 1's link to member 2.",
            LINK,
            by_member(now("yolmt_peer_connected")),
            states(("down", "red"), ("up", "green")),
        ),
        graph(
            "Refused and outdated peers",
            "An outdated peer runs an older release. yolmt status says why one is refused.",
            "none",
            {
                "member {{peer}} refused": f"max by (peer) ({now('yolmt_peer_refused')})",
                "member {{peer}} outdated": f"max by (peer) ({now('yolmt_peer_outdated')})",
            },
        ),
        graph(
            "Traffic between members",
            "The bytes of the frames that each member sends.",
            "Bps",
            {LINK: by_member(rate("yolmt_peer_bytes_total", 'direction="sent"'))},
        ),
    ]


def algorithm() -> Panels:
    """The consensus algorithm, which may be a remote one."""
    failures = rate("yolmt_algorithm_failures_total")
    return [
        timeline(
            "Algorithm",
            "A member whose algorithm does not answer falls silent.",
            MEMBER,
            by_member(now("yolmt_algorithm_up")),
            states(("down", "red"), ("up", "green")),
        ),
        graph(
            "Steps a second",
            "Calls of the algorithm.",
            "short",
            {MEMBER: by_member(rate("yolmt_algorithm_steps_total"))},
        ),
        graph(
            "Failed steps a second",
            "The member's log names the instances.",
            "short",
            {"member {{member}} {{kind}}": by_member(failures)},
        ),
    ]


def resources() -> Panels:
    """Disk, memory and CPU."""
    return [
        graph(
            "Sync time, 99th percentile",
            "Every decision waits for syncs.",
            "s",
            {MEMBER: by_member(quantile(0.99, SYNC, "instance, le"))},
        ),
        graph(
            "Database size and quota",
            "To free space, retire prefixes, trim logs and delete keys.",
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
        graph(
            "Disk writes",
            "The bytes of synced batches. Compaction comes on top.",
            "Bps",
            {MEMBER: by_member(rate("yolmt_storage_written_bytes_total"))},
        ),
        graph(
            "CPU",
            "Cores in use. Under light load, polling can take up to one.",
            "short",
            {MEMBER: by_member(rate("process_cpu_seconds_total"))},
        ),
        graph(
            "Size of open instances",
            "Their names and inputs, which --max-open-bytes limits.",
            "bytes",
            {MEMBER: by_member(now("yolmt_open_bytes"))},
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
            "Requests that wait for their reply. --max-waiters limits them.",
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
    rows = {
        "Decisions": decisions,
        "Keys, locks and logs": chains,
        "Members": members,
        "Algorithm": algorithm,
        "Resources": resources,
        "Clients": calls,
    }
    for title, panels in rows.items():
        board.with_row(builders.Row(title))
        for panel in panels():
            board.with_panel(panel)
    built = board.build()
    # Links to a panel use its id, which the builder leaves unset.
    for number, placed in enumerate(built.panels or [], start=1):
        placed.id_val = number
    return built
