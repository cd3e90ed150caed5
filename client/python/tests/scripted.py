"""Servers that answer as a test tells them to, as no sound member would on demand."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from yolmt.v1 import consensus_pb2_grpc, key_pb2_grpc, lock_pb2_grpc, log_pb2_grpc

SERVICES = {
    "ConsensusService": consensus_pb2_grpc,
    "KeyService": key_pb2_grpc,
    "LockService": lock_pb2_grpc,
    "LogService": log_pb2_grpc,
}


@contextlib.contextmanager
def scripted_server(methods):
    """Serves the given methods, of any service, and yields its address."""
    with ThreadPoolExecutor(4) as workers:
        server = grpc.server(workers)
        for name, module in SERVICES.items():
            servicer = getattr(module, f"{name}Servicer")()
            vars(servicer).update(methods)
            getattr(module, f"add_{name}Servicer_to_server")(servicer, server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(None).wait()


def ended(context):
    """An event that is set when the call ends."""
    event = threading.Event()
    if not context.add_callback(event.set):
        event.set()
    return event


def refuse(code, details="not now"):
    """A method that always fails."""
    return lambda _, context: context.abort(code, details)
