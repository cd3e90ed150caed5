"""Certificates, keys and tokens, read as any editor saves them."""

import codecs
import os
import re
import ssl
from dataclasses import dataclass, field

FilePath = str | os.PathLike[str]

_MAX_FILE_BYTES = 4 << 20

_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----\n.*?\n-----END \1-----", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Tls:
    """Turns on TLS. Certificates and keys are PEM; `from_files` reads them from disk."""

    ca: bytes | None = field(default=None, repr=False)
    """The only authorities to trust. Without it, gRPC's default roots are trusted."""
    cert: bytes | None = field(default=None, repr=False)
    """The client's certificate chain, for a cluster that authenticates by certificate."""
    key: bytes | None = field(default=None, repr=False)
    server_name: str | None = None
    """The name to expect in every member's certificate, in place of its host."""

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise ValueError("a client certificate needs both cert and key")
        for name in ("ca", "cert", "key"):
            if (pem := getattr(self, name)) is None:
                continue
            if not isinstance(pem, bytes):
                raise ValueError(f"{name} must be PEM, as bytes; for paths use Tls.from_files")
            object.__setattr__(self, name, _checked_pem(name, pem, is_key=name == "key"))

    @classmethod
    def from_files(
        cls,
        *,
        ca: FilePath | None = None,
        cert: FilePath | None = None,
        key: FilePath | None = None,
        server_name: str | None = None,
    ) -> "Tls":
        """Reads the PEM files, once."""

        def read(name: str, path: FilePath | None) -> bytes | None:
            if path is None:
                return None
            what = f"the {name} file {os.fspath(path)!r}"
            return _checked_pem(what, _read(what, path), is_key=name == "key")

        return cls(
            ca=read("ca", ca),
            cert=read("cert", cert),
            key=read("key", key),
            server_name=server_name,
        )


def bearer_token(token: str | None, path: FilePath | None) -> str | None:
    """The token that was given, or the one in the file. No error shows it."""
    what = "a token"
    if path is not None:
        if token is not None:
            raise ValueError("give token or token_file, not both")
        what = f"the token file {os.fspath(path)!r}"
        token = _text(what, _read(what, path))
    if token is None:
        return None
    # A program that reads the file itself keeps the byte-order mark, even after `strip`.
    token = re.sub("^\ufeff", "", token)
    if not re.fullmatch("[!-~]+", token):
        hint = "; to read one from a file, pass token_file=" if path is None else ""
        raise ValueError(f"{what} must be printable ASCII, with no space or line break{hint}")
    return token


def _read(what: str, path: FilePath) -> bytes:
    with open(path, "rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise ValueError(f"{what} is longer than the limit of 4 MiB")
    return data


def _text(what: str, data: bytes) -> str:
    """Decodes UTF-8 or UTF-16, and trims every line."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        # The first character is ASCII, so UTF-16 also shows without a byte-order mark.
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"), "utf-8")
    # Files that were joined have a mark at the start of each part.
    lines = data.decode(encoding, "replace").replace("\ufeff", "").splitlines()
    if not (text := "\n".join(line.strip() for line in lines).strip()):
        raise ValueError(f"{what} is empty")
    return text


def _checked_pem(what: str, data: bytes, *, is_key: bool) -> bytes:
    """Only the blocks that are wanted. gRPC takes anything, and fails later without a cause."""
    wanted = "PRIVATE KEY" if is_key else "CERTIFICATE"
    blocks = list(_PEM_BLOCK.finditer(_text(what, data)))
    pem = "".join(f"{block[0]}\n" for block in blocks if block[1].endswith(wanted))
    if not pem:
        found = f", only a {blocks[0][1].lower()}" if blocks else " (-----BEGIN ... -----END)"
        raise ValueError(f"{what} holds no PEM {wanted.lower()}{found}")
    if is_key and re.search("BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED", pem):
        raise ValueError(f"{what} is protected by a password; decrypt it with `openssl pkey`")
    if not pem.isascii() or not (is_key or _are_certificates(pem)):
        raise ValueError(f"{what} holds a damaged {wanted.lower()}")
    return pem.encode()


def _are_certificates(pem: str) -> bool:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except ssl.SSLError:
        return False
    return True
