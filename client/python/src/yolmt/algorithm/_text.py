"""States and messages as text, for the checker's traces and for `yolmt inspect`."""

import dataclasses
from enum import Enum

from msgspec import Struct

_MAX_WHOLE_LENGTH = 48
_END_LENGTH = 12


def to_text(item: object) -> str:
    """Much like `repr`, but a long value loses its middle, so that it hides no other field."""
    match item:
        case Enum():
            return item.name
        case bytes() | bytearray() | str() if len(item) > _MAX_WHOLE_LENGTH:
            unit = "characters" if isinstance(item, str) else "bytes"
            return f"{item[:_END_LENGTH]!r}...{item[-_END_LENGTH:]!r} ({len(item)} {unit})"
        case Struct():
            return _with_fields(item, item.__struct_fields__)
        case _ if dataclasses.is_dataclass(item):
            return _with_fields(item, tuple(field.name for field in dataclasses.fields(item)))
        case tuple() if hasattr(item, "_fields"):
            return _with_fields(item, item._fields)
        case tuple():
            return f"({', '.join(map(to_text, item))})"
        case list():
            return f"[{', '.join(map(to_text, item))}]"
        case set() | frozenset():
            return f"{{{', '.join(map(to_text, sorted(item)))}}}"
        case dict():
            pairs = (f"{to_text(key)}: {to_text(value)}" for key, value in item.items())
            return f"{{{', '.join(pairs)}}}"
    return repr(item)


def _with_fields(item: object, names: tuple[str, ...]) -> str:
    fields = ", ".join(f"{name}={to_text(getattr(item, name))}" for name in names)
    return f"{type(item).__name__}({fields})"
