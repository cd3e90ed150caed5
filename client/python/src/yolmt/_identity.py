"""Ties a client to the first cluster that it hears from."""

import re
import threading

from grpc import StatusCode

from yolmt._transport import Metadata, WrongCluster

CLUSTER_ID_HEADER = "yolmt-cluster-id"

_WELL_FORMED = re.compile("[0-9a-f]{32}")


class Identity:
    def __init__(self) -> None:
        self.cluster_id = ""
        """Empty until a member has named it, and then fixed."""
        self._source = ""
        self._lock = threading.RLock()

    @property
    def metadata(self) -> Metadata:
        """Makes a member of another cluster refuse a call before it has any effect."""
        return ((CLUSTER_ID_HEADER, self.cluster_id),) if self.cluster_id else ()

    def check(self, address: str, cluster_id: str) -> WrongCluster | None:
        """Takes the identity that came with a reply, which is empty if the member knows none."""
        if cluster_id == self.cluster_id or not _WELL_FORMED.fullmatch(cluster_id):
            return None
        with self._lock:
            if not self.cluster_id:
                self._source, self.cluster_id = address, cluster_id
        if cluster_id == self.cluster_id:
            return None
        return WrongCluster(
            StatusCode.FAILED_PRECONDITION,
            f"{address} answers for cluster {cluster_id}, but {self._source} answered for cluster "
            f"{self.cluster_id}: the endpoints lead to different clusters, or the cluster has been "
            "replaced; check the endpoints, and make a new client",
        )
