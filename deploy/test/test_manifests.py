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


def test_each_member_has_an_address_that_outlives_its_pods(manifests):
    services = manifests.all("Service")
    assert services.keys() == {"yolmt", "yolmt-peers", *manifests.names}
    for pod in manifests.names:
        assert set(manifests.services_of(pod)) == {"yolmt", "yolmt-peers", pod}
        spec = services[pod]["spec"]
        assert "clusterIP" not in spec
        assert spec["publishNotReadyAddresses"]
        assert {port["name"] for port in spec["ports"]} == {"grpc", "peer"}
    assert manifests.settings["YOLMT_MEMBERS"].split(",") == [
        f"{number}={pod}:{manifests.ports['peer']}" for number, pod in enumerate(manifests.names, 1)
    ]
    assert manifests.settings["YOLMT_ENDPOINTS"].split(",") == [
        f"{pod}:{manifests.ports['grpc']}" for pod in manifests.names
    ]


def test_the_server_certificate_holds_every_name_of_a_member():
    manifests = render("overlays/production")
    names = manifests.all("Certificate")["yolmt-server"]["spec"]["dnsNames"]
    assert {"yolmt", *manifests.names, *(f"{it}.yolmt-peers" for it in manifests.names)} <= {*names}


def test_the_grace_period_covers_the_wait_and_the_drain(manifests):
    steps = [manifests.settings[f"YOLMT_SHUTDOWN_{step}"] for step in ("WAIT", "DRAIN")]
    seconds = [int(step.removesuffix("s")) for step in steps]
    assert min(seconds) > 0
    assert manifests.pod["terminationGracePeriodSeconds"] >= sum(seconds) + 10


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
    for name, service in manifests.all("Service").items():
        if name not in manifests.names:
            selectors.append({"matchLabels": service["spec"]["selector"]})
        for port in service["spec"]["ports"]:
            assert manifests.ports[port["targetPort"]] == port["port"]
    assert all(selector == {"matchLabels": manifests.labels} for selector in selectors)


def admitted(manifests, number, protocol="TCP"):
    """The `from` of each rule that covers a port. None stands for anyone."""

    def covers(port):
        first = port.get("port", number)
        in_range = first <= number <= port.get("endPort", first)
        return in_range and port.get("protocol", "TCP") == protocol

    rules = manifests.one("NetworkPolicy")["spec"]["ingress"]
    return [rule.get("from") for rule in rules if any(map(covers, rule["ports"]))]


def test_only_members_reach_the_peer_port_and_only_clients_the_client_port(manifests):
    members = [{"podSelector": {"matchLabels": manifests.labels}}]
    assert admitted(manifests, manifests.ports["peer"]) == [members]
    labelled = {"namespaceSelector": {"matchLabels": {"yolmt-client": "true"}}}
    assert admitted(manifests, manifests.ports["grpc"]) == [[{"podSelector": {}}, labelled]]
    assert None in admitted(manifests, manifests.ports["metrics"])


def test_other_ports_are_open_only_if_the_pods_have_an_application(manifests):
    has_application = any(it["name"] == "application" for it in manifests.pod["containers"])
    others = [(n, "TCP") for n in range(1, 65536) if n not in manifests.ports.values()]
    for port in [*others, (53, "UDP"), (7701, "UDP"), (9000, "SCTP")]:
        assert admitted(manifests, *port) == ([None] if has_application else [])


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
