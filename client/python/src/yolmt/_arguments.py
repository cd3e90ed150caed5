"""Checks of the arguments that protobuf would take wrongly, or refuse without naming them."""

import math
import re

from yolmt._errors import InvalidArgumentError
from yolmt._warnings import warn

_LARGEST_NUMBER = 2**64 - 1
_LONGEST_TTL_MS = 2**32 - 1


def checked_text(what: str, text: str) -> str:
    """Protobuf would take `None` for the empty string, which as a prefix matches every name."""
    if not isinstance(text, str):
        raise TypeError(f"the {what} must be str, not {type(text).__name__}")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError(f"the {what} cannot be encoded as UTF-8") from None
    return text


def checked_prefix(prefix: str) -> str:
    """Warns of what looks like a pattern, since a name may hold those characters too."""
    if wildcard := re.search(r"^\^|[*?]|\[[^\]:]+\]", checked_text("prefix", prefix)):
        warn(
            f"the prefix {prefix!r} is no pattern: it covers only names that begin with exactly "
            f"these characters, {wildcard[0]!r} included"
        )
    return prefix


def checked_bytes(what: str, data: bytes) -> bytes:
    """Protobuf would take `None` for the empty value, and the decision would stand for ever."""
    if not isinstance(data, bytes):
        raise TypeError(f"the {what} must be bytes, not {type(data).__name__}")
    return data


def checked_number(what: str, number: int, least: int = 0) -> int:
    """A revision, an offset or a token."""
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"the {what} must be int, not {type(number).__name__}")
    if not least <= number <= _LARGEST_NUMBER:
        raise ValueError(f"the {what} must be from {least} to 2**64 - 1, not {number}")
    return number


def optional_number(what: str, number: int | None, least: int = 0) -> int | None:
    """`None` leaves the field unset."""
    return None if number is None else checked_number(what, number, least)


def ttl_ms(seconds: float) -> int:
    """Never 0, which would mean that a key does not expire."""
    if not isinstance(seconds, int | float) or isinstance(seconds, bool):
        raise TypeError(f"the TTL must be a number of seconds, not {type(seconds).__name__}")
    if not 0 < seconds <= _LONGEST_TTL_MS / 1000:
        raise ValueError(
            f"the TTL must be above 0 and at most {_LONGEST_TTL_MS // 1000:,} s, not {seconds!r}"
        )
    # Rounding to microseconds first keeps an error of floating point from adding a millisecond.
    return max(1, math.ceil(round(seconds * 1000, 3)))
