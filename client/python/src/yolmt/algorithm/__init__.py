"""The kit for algorithm authors: subclass `Algorithm`, write `step`, call `serve`."""

from yolmt.algorithm._base import Algorithm, Step
from yolmt.algorithm._cli import serve
from yolmt.algorithm._server import AlgorithmServer, ServerTls

__all__ = ["Algorithm", "AlgorithmServer", "ServerTls", "Step", "serve"]
