"""Knows when a fork has left gRPC unusable.

gRPC prepares itself for a fork only while no thread is inside it. Otherwise the child inherits its
state without its threads, and hangs or crashes even on a new channel.
"""

import os
from typing import Protocol
from weakref import WeakSet

from yolmt._errors import ForkError


class User(Protocol):
    def occupies_grpc(self) -> bool:
        """Whether a thread may be inside gRPC on its behalf. It must take no lock."""


_users: WeakSet[User] = WeakSet()
# Kept for good, since freeing the parent's channels in the child would call into gRPC.
_inherited: set[User] = set()
_is_grpc_broken = False


def register(user: User) -> None:
    """Call it before the first use of gRPC."""
    _users.add(user)


def is_inherited(user: User) -> bool:
    """Whether it used gRPC in a parent process."""
    return user in _inherited


def check(user: User) -> None:
    """Raises `ForkError` unless it can use gRPC in this process."""
    if _is_grpc_broken:
        raise ForkError(
            "this process was forked while a yolmt client had a call or a watch under way, or "
            "while an AsyncClient was open, and gRPC cannot be used after that; start processes "
            "with multiprocessing.get_context('spawn'), or fork before the first call, or close "
            "the parent's clients before the fork"
        )
    if is_inherited(user):
        raise ForkError(
            "this client's connections belong to the parent process; make a new client after a fork"
        )


def _after_fork_in_child() -> None:
    global _is_grpc_broken
    _inherited.update(_users)
    _is_grpc_broken |= any(user.occupies_grpc() for user in _inherited)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
