"""Does in Docker what Kubernetes and cert-manager would do with rendered manifests.

Commands, environment, host names, users, mounts, probes and certificates all come from the
manifests. A Service is a name for the pods that it selects. Scheduling, network policy and
disruption budgets have no counterpart here.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import images
from support import (
    LABEL,
    NO_OUTSIDE_DNS,
    RUN,
    Containers,
    address,
    http_get,
    inspect,
    logs,
    run,
    wait_for,
)

IMAGES = {"yolmt:local": images.yolmt, "yolmt-algorithm:local": images.algorithm}
USAGES = {"server auth": "serverAuth", "client auth": "clientAuth"}
NETWORK = f"{RUN}-pods"


def issue_certificates(manifests, secrets):
    """Writes the Secret of each Certificate as a directory, authorities first."""
    issuers = manifests.all("Issuer")
    wanted = [certificate["spec"] for certificate in manifests.all("Certificate").values()]
    for spec in sorted(wanted, key=lambda spec: not spec.get("isCA")):
        secret = secrets / spec["secretName"]
        secret.mkdir(parents=True)
        assert spec["privateKey"]["algorithm"] == "ECDSA"
        # cert-manager's default encoding of such a key: "BEGIN EC PRIVATE KEY".
        key = secret / "tls.key"
        run("openssl", "ecparam", "-genkey", "-name", "prime256v1", "-noout", "-out", key)
        subject = f"/CN={spec['commonName']}" if "commonName" in spec else "/"
        options = ["-config", "/dev/null", "-key", key, "-subj", subject, "-days", "1"]

        extensions = [f"basicConstraints=critical,CA:{str(spec.get('isCA', False)).upper()}"]
        names = [f"DNS:{name}" for name in spec.get("dnsNames", [])]
        names += [f"IP:{ip}" for ip in spec.get("ipAddresses", [])]
        if names:
            usages = [USAGES[usage] for usage in spec["usages"] if usage in USAGES]
            extensions.append("subjectAltName=critical," + ",".join(names))
            extensions.append("extendedKeyUsage=" + ",".join(usages))
        for extension in extensions:
            options += ["-addext", extension]

        issuer = issuers[spec["issuerRef"]["name"]]["spec"]
        authority = secret if "selfSigned" in issuer else secrets / issuer["ca"]["secretName"]
        if authority != secret:
            options += ["-CA", authority / "tls.crt", "-CAkey", authority / "tls.key"]
        run("openssl", "req", "-new", "-x509", *options, "-out", secret / "tls.crt")
        (secret / "ca.crt").write_bytes((authority / "tls.crt").read_bytes())


class Pods:
    def __init__(self, manifests, directory, containers):
        self.manifests = manifests
        self.directory = directory
        self.containers = containers
        self.names = manifests.names
        self.secrets = directory / "secrets"
        issue_certificates(manifests, self.secrets)

    def container(self, pod, name="yolmt"):
        return f"{RUN}-{pod}-{name}"

    def start(self, pod):
        """One idle container holds the pod's network, and the others join it."""
        services = self.manifests.services_of(pod)
        names = [f"{pod}.{self.manifests.stateful_set['serviceName']}", *services]
        network = (f"--network={NETWORK}", NO_OUTSIDE_DNS, *(f"--network-alias={n}" for n in names))
        idle = (images.debian(), "sleep", "1200")
        sandbox = self.containers.start(f"{pod}-sandbox", f"--hostname={pod}", *network, *idle)
        for spec in self.manifests.pod["containers"]:
            arguments = (f"--network=container:{sandbox}", *self.arguments(pod, spec))
            self.containers.start(f"{pod}-{spec['name']}", *arguments)

    def wait_until_ready(self, *pods):
        for pod in pods:
            wait_for(f"{pod} to be ready", lambda pod=pod: self.probe(pod, "readiness"))

    def delete(self, *pods):
        """Stops all their containers at once, as kubelets do. Each must end by itself, in time."""
        grace = self.manifests.pod["terminationGracePeriodSeconds"]
        deadline = time.monotonic() + grace

        def stop(pod, spec):
            container = self.container(pod, spec["name"])
            if hook := spec.get("lifecycle", {}).get("preStop"):
                run("docker", "exec", container, *hook["exec"]["command"], timeout=grace)
            run("docker", "stop", f"--time={max(1, int(deadline - time.monotonic()))}", container)
            assert inspect(container)["State"]["ExitCode"] == 0, f"{container} ignored SIGTERM"
            assert "--shutdown-wait is over" not in logs(container)

        specs = self.manifests.pod["containers"]
        with ThreadPoolExecutor(len(pods) * len(specs)) as pool:
            for stopped in [pool.submit(stop, pod, spec) for pod in pods for spec in specs]:
                stopped.result()
        self.remove(*pods)

    def remove(self, *pods):
        """Kills them. Their volumes stay."""
        for pod in pods:
            for name in [*(spec["name"] for spec in self.manifests.pod["containers"]), "sandbox"]:
                self.containers.remove(self.container(pod, name))

    def inside(self, pod, name="yolmt"):
        """The prefix of a command line, as with `kubectl exec -i`."""
        return "docker", "exec", "--interactive", self.container(pod, name), "yolmt"

    def arguments(self, pod, spec):
        user = self.manifests.pod["securityContext"]
        yield f"--user={user['runAsUser']}:{user['runAsGroup']}"
        yield f"--group-add={user['fsGroup']}"
        # test_manifests.py checks that every container asks for these.
        yield from ("--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges")
        yield f"--memory={spec['resources']['limits']['memory']}B"
        for variable in spec.get("env", []):
            if "valueFrom" in variable:
                assert variable["valueFrom"]["fieldRef"]["fieldPath"] == "metadata.name"
            yield f"--env={variable['name']}={variable.get('value', pod)}"
        for mount in spec.get("volumeMounts", []):
            mode = "ro" if mount.get("readOnly") else "rw"
            yield f"--volume={self.volume(pod, mount['name'])}:{mount['mountPath']}:{mode}"
        command = spec.get("command", [])
        yield from (f"--entrypoint={program}" for program in command[:1])
        yield IMAGES[spec["image"]]()
        yield from command[1:] + spec.get("args", [])

    def volume(self, pod, name):
        """A directory that root owns, and that the pod can use only through its fsGroup."""
        path = self.directory / pod / name
        if path.exists():
            return path
        path.mkdir(parents=True)
        group = self.manifests.pod["securityContext"]["fsGroup"]
        os.chown(path, 0, group)
        path.chmod(0o2770)
        claims = self.manifests.stateful_set["volumeClaimTemplates"]
        if name in [claim["metadata"]["name"] for claim in claims]:
            (path / "lost+found").mkdir(mode=0o700)
            return path

        (volume,) = (it for it in self.manifests.pod["volumes"] if it["name"] == name)
        if "secret" in volume:
            for file in (self.secrets / volume["secret"]["secretName"]).iterdir():
                (path / file.name).write_bytes(file.read_bytes())
                (path / file.name).chmod(volume["secret"]["defaultMode"])
        elif "configMap" in volume:
            data = self.manifests.all("ConfigMap")[volume["configMap"]["name"]]["data"]
            for file, text in data.items():
                (path / file).write_text(text)
                (path / file).chmod(0o644)
        return path

    def probe(self, pod, kind):
        request = self.manifests.member[f"{kind}Probe"]["httpGet"]
        host = address(self.container(pod, "sandbox"))
        status, _ = http_get(
            f"http://{host}:{self.manifests.ports[request['port']]}{request['path']}"
        )
        return status == 200

    def client(self, secret=None):
        """The prefix of a command line in another pod, which calls the client Service."""
        (port,) = self.manifests.all("Service")["yolmt"]["spec"]["ports"]
        options = [f"--env=YOLMT_ENDPOINTS=yolmt:{port['port']}", f"--network={NETWORK}"]
        if self.secrets.exists():
            options += ["--user=0", f"--volume={self.secrets}:/secrets:ro"]
            options.append("--env=YOLMT_CA_FILE=/secrets/yolmt-application-tls/ca.crt")
            if secret:
                options.append(f"--env=YOLMT_CERT_FILE=/secrets/{secret}/tls.crt")
                options.append(f"--env=YOLMT_KEY_FILE=/secrets/{secret}/tls.key")
        return "docker", "run", "--rm", LABEL, NO_OUTSIDE_DNS, *options, images.yolmt()


@contextmanager
def pod_network(manifests, directory):
    run("docker", "network", "create", "--internal", LABEL, NETWORK)
    try:
        with Containers() as containers:
            yield Pods(manifests, directory, containers)
    finally:
        run("docker", "network", "rm", NETWORK)
