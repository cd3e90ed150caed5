"""Ends a step that runs on after its caller has given up.

The sidecar tries a hanging input again and again. Left alone, an endless loop in one instance would
soon hold every worker thread, and so stop all the other instances.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

import grpc

T = TypeVar("T")


class Abandoned(BaseException):
    """Raised inside a step whose call has ended. An author's `except Exception` lets it pass."""


def run_until_abandoned(context: grpc.ServicerContext, work: Callable[[], T]) -> T:
    """Runs `work`, and raises `Abandoned` in it if the call ends first.

    Python delivers the exception between bytecodes, so it cannot end a call that blocks in C.
    """
    thread = ctypes.c_ulong(threading.get_ident())
    lock = threading.Lock()
    running = True

    def interrupt() -> None:
        with lock:
            if running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(Abandoned))

    try:
        if not context.add_callback(interrupt):
            raise Abandoned
        return work()
    finally:
        with lock:
            running = False
            # An exception that is still pending must not hit this thread's next call.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, None)
