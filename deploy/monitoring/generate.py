"""Writes the two generated files of this directory. Needs deploy/test/requirements.txt."""

import textwrap
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from dashboard import dashboard

HERE = Path(__file__).parent

RULE_HEADER = """\
# Written by generate.py from alerts.yml. Do not edit.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: yolmt
spec:
"""


def generated() -> dict[str, str]:
    """Returns the text of each generated file, by name."""
    alerts = (HERE / "alerts.yml").read_text()
    groups = alerts[alerts.index("groups:") :]
    return {
        "dashboard.json": JSONEncoder(sort_keys=True, indent=2).encode(dashboard()) + "\n",
        "prometheusrule.yaml": RULE_HEADER + textwrap.indent(groups, "  "),
    }


if __name__ == "__main__":
    for name, text in generated().items():
        (HERE / name).write_text(text)
