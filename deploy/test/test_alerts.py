"""The alert rules are right, and the generated files are current."""

import re
import shutil

import pytest
import yaml

from generate import generated
from support import DEPLOY, ROOT, WORK, attempt, run

MONITORING = DEPLOY / "monitoring"
ALERTS = yaml.safe_load((MONITORING / "alerts.yml").read_text())


@pytest.fixture(scope="module")
def promtool(tmp_path_factory):
    """Taken out of Debian's package, since installing that would start a Prometheus."""
    program = WORK / "promtool"
    if not program.exists():
        directory = tmp_path_factory.mktemp("prometheus")
        attempt("apt-get", "update", "-qq")
        run("apt-get", "-o", "Acquire::Retries=3", "download", "prometheus", cwd=directory)
        run("dpkg-deb", "--extract", *directory.glob("*.deb"), directory)
        shutil.move(directory / "usr/bin/promtool", program)
    return program


@pytest.mark.parametrize("check", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool(promtool, check):
    assert "SUCCESS" in run(promtool, *check.split(), cwd=MONITORING)


def test_generated_files_are_current():
    for name, text in generated().items():
        assert (MONITORING / name).read_text() == text, "run deploy/monitoring/generate.py"
    assert yaml.safe_load((MONITORING / "prometheusrule.yaml").read_text())["spec"] == ALERTS


@pytest.mark.parametrize("rule", ALERTS["groups"][0]["rules"], ids=lambda rule: rule["alert"])
def test_alert_is_tested_listed_and_linked_to_its_remedy(rule):
    cases = yaml.safe_load((MONITORING / "alerts_test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    outcomes = {bool(c["exp_alerts"]) for c in checks if c["alertname"] == rule["alert"]}
    assert outcomes == {True, False}, "it needs a case that fires and one that does not"

    assert f"`{rule['alert']}`" in (ROOT / "docs/monitoring.md").read_text()
    page, anchor = rule["annotations"]["runbook_url"].split("#")
    headings = re.findall(r"^#+ (.+)$", (ROOT / page).read_text(), re.MULTILINE)
    assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
