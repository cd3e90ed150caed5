"""TLS, tokens and client certificates, for the clients and for the kit."""

import codecs
import datetime
import ssl
from functools import partial

import grpc
import pytest
import trustme
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    PrivateFormat,
    load_pem_private_key,
)

import yolmt
from harness import EXAMPLE, KINDS, PATIENCE, Cluster, all_at_once, error_at_time_out, wait_for
from yolmt.v1.algorithm_pb2 import DescribeRequest
from yolmt.v1.algorithm_pb2_grpc import AlgorithmServiceStub

READER = "reader-0123456789abcdef0123456789abcdef"
WRITER = "writer-0123456789abcdef0123456789abcdef"


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pem")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(directory / "ca.pem")
    trustme.CA().cert_pem.write_to_path(directory / "other-ca.pem")
    past = {"not_before": datetime.datetime(2020, 1, 1), "not_after": datetime.datetime(2021, 1, 1)}
    for name, issued in {
        "server.test": authority.issue_cert("server.test", "127.0.0.1"),
        "admin.test": authority.issue_cert("admin.test"),
        "expired": authority.issue_cert("admin.test", **past),
    }.items():
        issued.cert_chain_pems[0].write_to_path(directory / f"{name}.pem")
        issued.private_key_pem.write_to_path(directory / f"{name}.key")
    (directory / "auth").write_text(
        f"token read {READER}\ntoken propose {WRITER}\ncertificate admin admin.test\n"
    )
    return directory


@pytest.fixture(scope="module")
def endpoints(pem):
    options = (
        *("--tls-cert", pem / "server.test.pem", "--tls-key", pem / "server.test.key"),
        *("--client-ca", pem / "ca.pem", "--auth-file", pem / "auth"),
    )
    with Cluster(pem, 3, lambda _: options) as cluster:
        yield cluster.endpoints


def trusting(pem, **files):
    return yolmt.Tls.from_files(ca=pem / "ca.pem", server_name="server.test", **files)


def test_tokens_carry_their_roles(connect, endpoints, pem, prefix):
    writer = connect(endpoints, tls=trusting(pem), token=WRITER)
    reader = connect(endpoints, tls=trusting(pem), token=READER)
    assert writer.propose(prefix, b"v").chosen
    assert reader.get(prefix) == b"v"
    assert next(batch for batch in reader.watch(prefix) if batch.decisions)
    with pytest.raises(yolmt.PermissionDeniedError):
        reader.propose(prefix, b"v")
    with pytest.raises(yolmt.PermissionDeniedError):
        writer.retire(prefix)
    for token in (None, "wrong"):
        with pytest.raises(yolmt.UnauthenticatedError):
            connect(endpoints, tls=trusting(pem), token=token).get(prefix)


def test_a_certificate_carries_its_role(connect, endpoints, pem, prefix):
    tls = trusting(pem, cert=pem / "admin.test.pem", key=pem / "admin.test.key")
    assert "BEGIN" not in repr(tls)
    admin = connect(endpoints[0], tls=tls)
    admin.retire(prefix)
    wait_for("the retirement", lambda: prefix in list(admin.list_retirements()))


def test_each_tls_mistake_is_named(connect_as, endpoints, cluster, pem):
    def tls(ca="ca.pem", server_name="server.test", **files):
        files = {name: pem / file for name, file in {"ca": ca, **files}.items() if file}
        return yolmt.Tls.from_files(server_name=server_name, **files)

    mistakes = {
        "if it expects TLS": (endpoints, None),
        "does not speak TLS": (cluster.endpoints, tls()),
        "not signed by the authority in ca": (endpoints, tls(ca="other-ca.pem")),
        "no ca is given": (endpoints, tls(ca=None)),
        "not for 'else.test'": (endpoints, tls(server_name="else.test")),
        "not for this host": (endpoints, tls(server_name=None)),
        "key does not belong": (endpoints, tls(cert="admin.test.pem", key="server.test.key")),
        "certificate may have expired": (endpoints, tls(cert="expired.pem", key="expired.key")),
    }

    def check(cause, client):
        error = error_at_time_out(lambda t: client.status(timeout=t))
        assert isinstance(error, yolmt.UnavailableError)
        assert cause in str(error)

    all_at_once(
        partial(check, cause, connect_as(kind, addresses[0], tls=settings, token=READER))
        for cause, (addresses, settings) in mistakes.items()
        for kind in KINDS
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["\ufeff", ""], ids=["marked", "unmarked"])
def test_files_from_windows_work(connect, endpoints, pem, tmp_path, encoding, mark):
    def saved(name, text):
        (tmp_path / name).write_bytes((mark + text.replace("\n", " \r\n")).encode(encoding))
        return tmp_path / name

    names = {"ca": "ca.pem", "cert": "admin.test.pem", "key": "admin.test.key"}
    files = {role: saved(name, (pem / name).read_text()) for role, name in names.items()}
    tls = yolmt.Tls.from_files(server_name="server.test", **files)
    assert connect(endpoints[0], tls=tls).get("a") is None

    tls = yolmt.Tls(ca=files["ca"].read_bytes(), server_name="server.test")
    for token in ({"token_file": saved("token", READER + "\n")}, {"token": mark + READER}):
        assert connect(endpoints[0], tls=tls, **token).get("a") is None


def test_a_bad_file_is_named_with_its_fault(pem, tmp_path):
    good = {"ca": pem / "ca.pem", "cert": pem / "admin.test.pem", "key": pem / "admin.test.key"}
    cert, key, bad = good["cert"].read_bytes(), good["key"].read_bytes(), tmp_path / "bad"
    locked = load_pem_private_key(key, None).private_bytes(
        Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(b"password")
    )
    for role, content, fault in (
        ("cert", b"", "is empty"),
        ("ca", codecs.BOM_UTF8 + b"\r\n", "is empty"),
        ("cert", key, "holds no PEM certificate, only a .*private key"),
        ("key", cert, "holds no PEM private key, only a certificate"),
        ("ca", ssl.PEM_cert_to_DER_cert(cert.decode()), "holds no PEM certificate"),
        ("ca", cert[:100] + cert[200:], "holds a damaged certificate"),
        ("key", locked, "is protected by a password"),
        ("ca", bytes(2**22 + 1), "is longer than the limit"),
    ):
        bad.write_bytes(content)
        with pytest.raises(ValueError, match=f"the {role} file '.*bad' {fault}"):
            yolmt.Tls.from_files(**good | {role: bad})

    for content, fault in ((b"\n", "is empty"), (b"token read secret", "must be printable")):
        bad.write_bytes(content)
        with pytest.raises(ValueError, match=f"the token file '.*bad' {fault}") as raised:
            yolmt.Client(token_file=bad)
        assert "secret" not in str(raised.value)


def test_bad_tls_settings_are_refused(pem):
    with pytest.raises(ValueError, match="from_files"):
        yolmt.Tls(ca="ca.pem")
    with pytest.raises(ValueError, match="both cert and key"):
        trusting(pem, cert=pem / "admin.test.pem")


def test_a_member_reaches_the_kit_by_mutual_tls(run_algorithm, pem, tmp_path):
    address = run_algorithm(
        *(EXAMPLE, "--listen", "127.0.0.1:0", "--client-ca", pem / "ca.pem"),
        *("--tls-cert", pem / "server.test.pem", "--tls-key", pem / "server.test.key"),
    ).address()
    options = (
        *("--algorithm-endpoint", f"https://{address}", "--algorithm-ca", pem / "ca.pem"),
        *("--algorithm-cert", pem / "admin.test.pem", "--algorithm-key", pem / "admin.test.key"),
    )
    with (
        Cluster(tmp_path, 1, lambda _: options) as cluster,
        yolmt.Client(cluster.endpoints, timeout=PATIENCE) as client,
    ):
        assert client.propose("a", b"v").chosen

    anonymous = grpc.ssl_channel_credentials((pem / "ca.pem").read_bytes())
    with grpc.secure_channel(address, anonymous) as channel, pytest.raises(grpc.RpcError) as raised:
        AlgorithmServiceStub(channel).Describe(DescribeRequest(process_count=3), timeout=PATIENCE)
    assert raised.value.code() == grpc.StatusCode.UNAVAILABLE
