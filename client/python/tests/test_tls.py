"""TLS, tokens and client certificates, for the clients and for the kit."""

import re

import grpc
import pytest
import trustme

import yolmt
from harness import EXAMPLE, PATIENCE, Cluster, error_at_time_out, wait_for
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
    for name, *others in (["server.test", "127.0.0.1"], ["admin.test"]):
        issued = authority.issue_cert(name, *others)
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


@pytest.mark.parametrize(("ca", "name"), [("other-ca.pem", "server.test"), ("ca.pem", "else.test")])
def test_a_member_must_prove_its_name(connect, endpoints, pem, ca, name):
    tls = yolmt.Tls.from_files(ca=pem / ca, server_name=name)
    client = connect(endpoints[0], tls=tls, token=READER)
    error = error_at_time_out(lambda t: client.status(timeout=t))
    assert isinstance(error, yolmt.UnavailableError)
    assert re.search(r"(?i)certificate|verif|peer name", str(error))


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
