"""The command line of an algorithm's process."""

import argparse
import contextlib
import logging
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from yolmt.algorithm._base import Algorithm
from yolmt.algorithm._server import AlgorithmServer, ServerTls
from yolmt.algorithm._service import log


def serve(algorithm: Algorithm[Any, Any], argv: Sequence[str] | None = None) -> None:
    """Serves `algorithm` until SIGTERM or SIGINT. Call it on the main thread.

    It reads `--listen`, `--tls-cert`, `--tls-key` and `--client-ca` from `argv`, by default the
    program's arguments, and exits with a one-line cause if it cannot listen.
    """
    parser = argparse.ArgumentParser(description="Serves a consensus algorithm to yolmt.")
    parser.add_argument(
        "--listen",
        metavar="ADDR",
        default="127.0.0.1:7601",
        help="HOST:PORT or unix:///PATH (default: %(default)s)",
    )
    parser.add_argument("--tls-cert", metavar="FILE", type=Path, help="serve TLS with this chain")
    parser.add_argument("--tls-key", metavar="FILE", type=Path, help="the key of --tls-cert")
    parser.add_argument(
        "--client-ca", metavar="FILE", type=Path, help="demand a client certificate from this CA"
    )
    args = parser.parse_args(argv)
    if bool(args.tls_cert) != bool(args.tls_key) or (args.client_ca and not args.tls_cert):
        parser.error("TLS needs both --tls-cert and --tls-key")

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        tls = None
        if args.tls_cert:
            tls = ServerTls(
                cert=args.tls_cert.read_bytes(),
                key=args.tls_key.read_bytes(),
                client_ca=args.client_ca.read_bytes() if args.client_ca else None,
            )
        server = AlgorithmServer(algorithm, args.listen, tls=tls)
    except (OSError, TypeError, ValueError) as error:
        sys.exit(f"error: {error}")
    with server, contextlib.suppress(KeyboardInterrupt):
        log.info("serving %s version %s on %s", algorithm.name, algorithm.version, server.address)
        while True:
            # Short naps, because a signal that lands on another thread does not wake this one.
            time.sleep(0.2)
