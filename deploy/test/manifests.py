"""The Kubernetes manifests, as kubectl renders them."""

import functools

import yaml

from support import DEPLOY, run

KUBERNETES = DEPLOY / "kubernetes"
VARIANTS = ["base", *sorted(f"overlays/{it.name}" for it in (KUBERNETES / "overlays").iterdir())]


class Manifests:
    def __init__(self, directory):
        self.resources = list(yaml.safe_load_all(run("kubectl", "kustomize", directory)))
        self.stateful_set = self.one("StatefulSet")["spec"]
        self.pod = self.stateful_set["template"]["spec"]
        self.labels = self.stateful_set["template"]["metadata"]["labels"]
        (self.member,) = (it for it in self.pod["containers"] if it["name"] == "yolmt")
        self.names = [f"yolmt-{n}" for n in range(self.stateful_set["replicas"])]
        self.settings = {it["name"]: it.get("value") for it in self.member["env"]}
        self.ports = {it["name"]: it["containerPort"] for it in self.member["ports"]}

    def all(self, kind):
        return {it["metadata"]["name"]: it for it in self.resources if it["kind"] == kind}

    def services_of(self, pod):
        """The names of the Services that select a pod."""
        labels = {**self.labels, "statefulset.kubernetes.io/pod-name": pod}
        services = self.all("Service").items()
        return [name for name, it in services if it["spec"]["selector"].items() <= labels.items()]

    def one(self, kind):
        (resource,) = self.all(kind).values()
        return resource


@functools.cache
def render(variant):
    return Manifests(KUBERNETES / variant)
