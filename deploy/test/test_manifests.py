"""Every variant renders, fits the schemas, and keeps the properties that a cluster relies on."""

import re
import shutil

import kubernetes_validate
import pytest
from cloudcoil.models.cert_manager import v1 as cert_manager
from cloudcoil.models.prometheus_operator import v1 as prometheus_operator

from manifests import KUBERNETES, VARIANTS, Manifests, render
from support import DEPLOY, ROOT

OPERATORS = {"cert-manager.io/v1": cert_manager, "monitoring.coreos.com/v1": prometheus_operator}
VERSIONS = ("1.29", "1.37")


@pytest.fixture(params=VARIANTS)
def manifests(request):
    return render(request.param)


def validate(resource):
    if models := OPERATORS.get(resource["apiVersion"]):
        getattr(models, resource["kind"]).model_validate(resource, extra="forbid")
    else:
        for version in VERSIONS:
            kubernetes_validate.validate(resource, version, strict=True)


def test_resources_fit_their_schemas(manifests):
    for resource in manifests.resources:
        validate(resource)


@pytest.mark.parametrize("kind", ["StatefulSet", "Certificate", "PodMonitor"])
def test_validation_notices_a_misspelt_field(kind):
    resource = next(iter(render("overlays/production").all(kind).values()))
    with pytest.raises(Exception, match="misspelt"):
        validate({**resource, "spec": {**resource["spec"], "misspelt": 1}})


def test_members_can_find_each_other_before_they_are_ready(manifests):
    assert manifests.stateful_set["podManagementPolicy"] == "Parallel"
    name = manifests.stateful_set["serviceName"]
    services = manifests.all("Service")
    assert services[name]["spec"]["clusterIP"] == "None"
    assert services[name]["spec"]["publishNotReadyAddresses"]
    assert "publishNotReadyAddresses" not in services["yolmt"]["spec"]
    assert manifests.settings["YOLMT_MEMBERS"].split(",") == [
        f"{ordinal + 1}=yolmt-{ordinal}.{name}:{manifests.ports['peer']}"
        for ordinal in range(manifests.stateful_set["replicas"])
    ]


def test_selectors_and_port_names_match_the_pods(manifests):
    selectors = [
        manifests.stateful_set["selector"],
        manifests.one("PodDisruptionBudget")["spec"]["selector"],
        manifests.one("NetworkPolicy")["spec"]["podSelector"],
        *(it["labelSelector"] for it in manifests.pod["topologySpreadConstraints"]),
    ]
    for monitor in manifests.all("PodMonitor").values():
        selectors.append(monitor["spec"]["selector"])
        assert [it["port"] for it in monitor["spec"]["podMetricsEndpoints"]] == ["metrics"]
    for service in manifests.all("Service").values():
        selectors.append({"matchLabels": service["spec"]["selector"]})
        for port in service["spec"]["ports"]:
            assert manifests.ports[port["targetPort"]] == port["port"]
    assert all(selector == {"matchLabels": manifests.labels} for selector in selectors)


def test_only_members_reach_the_peer_port(manifests):
    rules = manifests.one("NetworkPolicy")["spec"]["ingress"]
    opened = [(port["port"], rule.get("from")) for rule in rules for port in rule["ports"]]
    assert sorted(port for port, _ in opened) == sorted(manifests.ports.values())
    members = [{"podSelector": {"matchLabels": manifests.labels}}]
    assert dict(opened)[manifests.ports["peer"]] == members


def test_pods_meet_the_restricted_standard(manifests):
    pod = manifests.pod
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert not pod.keys() & {"hostNetwork", "hostPID", "hostIPC"}
    for volume in pod.get("volumes", []):
        assert volume.keys() <= {"name", "configMap", "emptyDir", "secret"}
    for container in pod["containers"]:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        assert "memory" in container["resources"]["limits"]


def test_plain_text_is_allowed_only_without_certificates(manifests):
    assert ("YOLMT_INSECURE" in manifests.settings) != bool(manifests.all("Certificate"))


def test_the_overlay_in_the_manual_renders(tmp_path):
    page = (ROOT / "docs/deployment.md").read_text()
    (overlay,) = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    for directory in (KUBERNETES, DEPLOY / "monitoring"):
        shutil.copytree(directory, tmp_path / directory.name)
    (tmp_path / "kubernetes/mine").mkdir()
    (tmp_path / "kubernetes/mine/kustomization.yaml").write_text(overlay)
    manifests = Manifests(tmp_path / "kubernetes/mine")
    assert manifests.member["image"].startswith("registry.example/yolmt:")
    assert {it["metadata"]["namespace"] for it in manifests.resources} == {"consensus"}
