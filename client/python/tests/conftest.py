import asyncio
import contextlib
import inspect
import itertools
import shutil
import tempfile
import threading
import uuid
from collections.abc import AsyncIterator
from pathlib import Path

import pytest

import yolmt
from harness import KINDS, PATIENCE, AlgorithmProcess, Cluster, Host
from proxy import Proxy
from scripted import scripted_server


class Blocking:
    """Gives an asyncio object the blocking API, so that one test serves both clients."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def __getattr__(self, name):
        attribute = getattr(self._inner, name)

        def call(*args, **kwargs):
            result = attribute(*args, **kwargs)
            if isinstance(result, AsyncIterator | contextlib.AbstractAsyncContextManager):
                return Blocking(result, self._loop)
            return self._run(result) if inspect.isawaitable(result) else result

        return call if callable(attribute) else attribute

    def __enter__(self):
        return Blocking(self._run(self._inner.__aenter__()), self._loop)

    def __exit__(self, *error):
        return self._run(self._inner.__aexit__(*error))

    def __iter__(self):
        return self

    def __next__(self):
        try:
            return self._run(anext(self._inner))
        except StopAsyncIteration:
            raise StopIteration from None

    def _run(self, awaitable):
        async def wait():
            return await awaitable

        return asyncio.run_coroutine_threadsafe(wait(), self._loop).result()


@pytest.fixture(scope="session")
def loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture
def connect_as(loop):
    """Makes clients of a given kind, and closes them after the test."""
    with contextlib.ExitStack() as stack:

        def connect(kind, endpoints, **settings):
            settings.setdefault("timeout", PATIENCE)
            if kind == "blocking":
                client = yolmt.Client(endpoints, **settings)
            else:
                client = Blocking(yolmt.AsyncClient(endpoints, **settings), loop)
            stack.callback(client.close)
            return client

        yield connect


@pytest.fixture(params=KINDS)
def connect(request, connect_as):
    """Runs the test once for each kind of client."""
    return lambda endpoints, **settings: connect_as(request.param, endpoints, **settings)


@pytest.fixture
def connected(connect):
    """`connect`, for a test whose time-out leaves no room for the check of the endpoints."""

    def connected(endpoints, **settings):
        client = connect(endpoints, **settings)
        client.status(timeout=PATIENCE)
        return client

    return connected


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Three members for the tests that break nothing."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def client(connect, cluster):
    return connect(cluster.endpoints)


@pytest.fixture
def fake():
    """Starts a scripted server with the given methods, and returns its address."""
    with contextlib.ExitStack() as stack:
        yield lambda **methods: stack.enter_context(scripted_server(methods))


@pytest.fixture
def prefix():
    return f"{uuid.uuid4()}/"


@pytest.fixture
def host():
    with contextlib.closing(Host()) as host:
        yield host


@pytest.fixture
def proxy(host):
    """Starts a `Proxy`, and closes it after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *settings: stack.enter_context(
            contextlib.closing(Proxy(host.address(), *settings))
        )


@pytest.fixture
def socket_dir():
    """A short path: that of a Unix socket has at most 107 bytes."""
    directory = Path(tempfile.mkdtemp(prefix="yolmt-"))
    yield directory
    shutil.rmtree(directory)


@pytest.fixture
def run_algorithm(tmp_path):
    """Starts Python programs, and kills them after the test."""
    numbers = itertools.count(1)
    with contextlib.ExitStack() as stack:

        def run(*arguments):
            process = AlgorithmProcess(arguments, tmp_path / f"algorithm-{next(numbers)}.log")
            stack.callback(process.kill)
            return process

        yield run
