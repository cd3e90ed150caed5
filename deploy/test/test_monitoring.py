"""The dashboard, the alerts and the reference fit what Prometheus scrapes from live members."""

import json
import math
import re
from pathlib import PurePath
from urllib.parse import urlencode

import pytest
import yaml

import images
from compose import Load, running_cluster
from support import DEPLOY, ROOT, http_get, run, wait_for

DASHBOARD = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())
QUERIES = [
    (panel["title"], target) for panel in DASHBOARD["panels"] for target in panel.get("targets", [])
]
METRIC = r"\byolmt_[a-z_]+"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(PROMETHEUS_IMAGE=images.prometheus()) as cluster:
        cluster.up("prometheus")
        cluster.prometheus = "http://" + cluster.published("prometheus", 9090)
        Load(cluster, tmp_path_factory.mktemp("load"), "chains").goes_on("at the start")
        # A refused call, for the panel of errors.
        assert cluster.inside("member1", "retire", "old/", "--yes").returncode == 0
        assert cluster.inside("member1", "propose", "old/1", "x").returncode == 6
        wait_for("Prometheus", lambda: http_get(f"{cluster.prometheus}/-/ready")[0] == 200)
        wait_for("three scraped members", lambda: len(query(cluster, "yolmt_ready == 1")) == 3)
        yield cluster


def api(cluster, path, **parameters):
    status, body = http_get(f"{cluster.prometheus}/api/v1/{path}?{urlencode(parameters)}")
    assert status == 200, body
    return json.loads(body)["data"]


def query(cluster, expression):
    """The labels and the value of each series that has a number."""
    expression = expression.replace("$cluster", "yolmt").replace("$__rate_interval", "1m")
    found = api(cluster, "query", query=expression)["result"]
    values = [(series["metric"], float(series["value"][1])) for series in found]
    return [(labels, value) for labels, value in values if math.isfinite(value)]


def panel(cluster, title):
    return query(cluster, next(target["expr"] for name, target in QUERIES if name == title))


@pytest.mark.parametrize(("title", "target"), QUERIES, ids=[title for title, _ in QUERIES])
def test_panel_has_data_with_the_labels_of_its_legend(cluster, title, target):
    found = wait_for(f"data for {title}", lambda: query(cluster, target["expr"]), seconds=60)
    wanted = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
    assert all(wanted <= labels.keys() for labels, _ in found)


def test_keys_locks_and_logs_reach_the_dashboard(cluster):
    def busy(title, label):
        return {labels[label] for labels, value in panel(cluster, title) if value > 0}

    methods = {"PutKey", "AcquireLock", "RenewLock", "ReleaseLock", "AppendLog"}
    wait_for("versions", lambda: busy("Versions a second", "kind") == {"key", "lock", "log"})
    wait_for("writes", lambda: busy("Writes a second", "method") == methods)
    wait_for("timers", lambda: busy("Held locks and keys with a TTL", "member") == {"1", "2", "3"})


def test_the_cluster_variable_finds_the_cluster(cluster):
    variables = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
    assert variables["datasource"]["query"] == "prometheus"
    call = re.fullmatch(r"label_values\((\w+), (\w+)\)", variables["cluster"]["query"])
    assert api(cluster, f"label/{call[2]}/values", **{"match[]": call[1]}) == ["yolmt"]


def test_alerts_use_metrics_that_exist(cluster):
    used = set(re.findall(METRIC, (DEPLOY / "monitoring/alerts.yml").read_text()))
    assert used <= set(api(cluster, "label/__name__/values"))


def test_the_reference_lists_exactly_the_metrics_that_exist(cluster):
    scraped = {name for name in api(cluster, "metadata") if name.startswith("yolmt_")}
    page = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(rf"^\| `({METRIC})", page, re.MULTILINE)) == scraped


def test_grafana_is_given_the_dashboard_and_this_prometheus(cluster):
    services = yaml.safe_load(cluster.compose("config"))["services"]
    mounts = {
        volume.split(":")[1]: volume.split(":")[0] for volume in services["grafana"]["volumes"]
    }

    def provisioned(kind):
        with open(mounts[f"/etc/grafana/provisioning/{kind}/yolmt.yml"]) as file:
            return yaml.safe_load(file)

    home = services["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounts[home] == str(DEPLOY / "monitoring/dashboard.json")
    assert provisioned("dashboards")["providers"][0]["options"]["path"] == str(
        PurePath(home).parent
    )
    host, port = provisioned("datasources")["datasources"][0]["url"][len("http://") :].split(":")
    run("docker", "exec", cluster.container("member1"), "bash", "-c", f": </dev/tcp/{host}/{port}")


# Last, since it breaks the cluster that the others share.
def test_outages_reach_the_dashboard_and_the_alerts(cluster):
    def raised(alert):
        return [labels for labels, _ in query(cluster, f'ALERTS{{alertname="{alert}"}}')]

    def suspicions():
        found = panel(cluster, "Who suspects whom")
        return {(labels["member"], labels["peer"]) for labels, value in found if value}

    wait_for("a majority", lambda: panel(cluster, "Majority")[0][1] == 1)
    run("docker", "kill", cluster.container("member3"))
    wait_for("1 and 2 to suspect 3", lambda: suspicions() == {("1", "3"), ("2", "3")})
    wait_for("the alert", lambda: [a.get("peer") for a in raised("YolmtMemberDown")] == ["3"])
    wait_for("no alarm over the majority", lambda: not raised("YolmtNoMajority"))

    run("docker", "kill", cluster.container("member2"))
    wait_for("the alert", lambda: raised("YolmtNoMajority"))
    wait_for("the panel", lambda: panel(cluster, "Majority")[0][1] == 0)
    (group,) = api(cluster, "rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
