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

    def take_connections(self) -> object:
        """Hands them over unclosed, and makes new ones from then on. It must take no lock."""


_users: WeakSet[User] = WeakSet()
# Kept for good, since freeing the parent's channels in the child would call into gRPC.
_inherited: list[object] = []
_is_grpc_broken = False


def register(user: User) -> None:
    """Call it before the first use of gRPC."""
    _users.add(user)


def is_grpc_broken() -> bool:
    """Whether any use of gRPC in this process could hang or crash."""
    return _is_grpc_broken


def check() -> None:
    """Raises `ForkError` unless this process can use gRPC."""
    if _is_grpc_broken:
        raise ForkError(
            "this process was forked while a yolmt client had a call or a watch under way, or "
            "while an AsyncClient was open, and gRPC cannot be used after that; start processes "
            "with multiprocessing.get_context('spawn'), or fork before the first call, or close "
            "the parent's clients before the fork"
        )


def _after_fork_in_child() -> None:
    global _is_grpc_broken
    _is_grpc_broken |= any(user.occupies_grpc() for user in _users)
    _inherited.extend(user.take_connections() for user in _users)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
