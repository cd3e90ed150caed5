"""Turns states and messages into bytes and back.

The encoding is MessagePack, decoded against the declared types, so that bytes from a disk or a peer
can only ever become those types.
"""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args, get_origin

import msgspec
from msgspec import inspect

from yolmt.algorithm._base import Algorithm


class Codec:
    """Encodes and decodes one declared type."""

    def __init__(self, what: str, declared: Any) -> None:
        try:
            for part in _parts(inspect.type_info(declared), set()):
                _check(part)
            self.decode = msgspec.msgpack.Decoder(declared).decode
        except TypeError as error:
            raise TypeError(f"the {what} type cannot be stored: {error}") from None
        self._what = what
        self._encode = msgspec.msgpack.Encoder().encode

    def encode(self, item: object) -> bytes:
        """Encodes `item`, unless it would not decode: once stored, it would fail for ever."""
        encoded = self._encode(item)
        try:
            self.decode(encoded)
        except msgspec.ValidationError as error:
            raise TypeError(f"the {self._what} does not match its annotations: {error}") from None
        return encoded


def codecs_of(algorithm: Algorithm[Any, Any]) -> tuple[Codec, Codec]:
    """The codecs of the two types in `Algorithm[State, Message]`."""
    for cls in type(algorithm).__mro__:
        for base in vars(cls).get("__orig_bases__", ()):
            types = get_args(base)
            if get_origin(base) is Algorithm and not any(isinstance(t, TypeVar) for t in types):
                return Codec("state", types[0]), Codec("message", types[1])
    raise TypeError(f"{type(algorithm).__name__} must subclass Algorithm[State, Message]")


def _check(part: inspect.Type) -> None:
    if isinstance(part, inspect.AnyType):
        raise TypeError("every field and item needs a type other than Any")
    if isinstance(part, inspect.CustomType):
        raise TypeError(f"{part.cls.__name__} is neither a dataclass nor a msgspec.Struct")
    # Python salts the hashes of bytes and strings, so such a set's order differs between runs.
    is_set = isinstance(part, inspect.SetType | inspect.FrozenSetType)
    if is_set and not isinstance(next(_children(part)), inspect.IntType):
        raise TypeError("only a set of int has a repeatable order; use a list or a dict")


def _parts(part: inspect.Type, seen: set[int]) -> Iterator[inspect.Type]:
    if id(part) not in seen:
        seen.add(id(part))
        yield part
        for child in _children(part):
            yield from _parts(child, seen)


def _children(node: object) -> Iterator[inspect.Type]:
    for attribute in msgspec.structs.astuple(node) if isinstance(node, msgspec.Struct) else ():
        for item in attribute if isinstance(attribute, tuple) else (attribute,):
            if isinstance(item, inspect.Type):
                yield item
            elif isinstance(item, inspect.Field):
                yield item.type
