"""The alert rules are right, and the generated files are current."""

import re

import pytest
import yaml

import images
from generate import generated
from support import DEPLOY, ROOT, once, run

MONITORING = DEPLOY / "monitoring"
ALERTS = yaml.safe_load((MONITORING / "alerts.yml").read_text())


@pytest.mark.parametrize("check", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool(check):
    place = (f"--volume={MONITORING}:/etc/yolmt:ro", "--workdir=/etc/yolmt")
    output = run(*once(*place, "--entrypoint=promtool", images.prometheus(), *check.split()))
    assert "SUCCESS" in output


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
