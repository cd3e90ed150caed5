"""With the manual's service config, a plain generated stub rides out a rolling restart."""

import contextlib
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from harness import PATIENCE, ROOT, Cluster, wait_for
from proxy import Proxy
from yolmt.v1 import consensus_pb2, consensus_pb2_grpc, log_pb2, log_pb2_grpc


def test_no_call_of_a_plain_stub_fails_while_members_restart(tmp_path, host):
    page = (ROOT / "docs/deployment.md").read_text()
    (config,) = re.findall(r"```json\n(.*?)```", page, re.DOTALL)
    options = [("grpc.service_config", config), ("grpc.enable_http_proxy", 0)]
    shutdown = ("--shutdown-wait", "1m", "--shutdown-drain", "200ms")
    address, done, offsets = host.address(), threading.Event(), []
    # Like a Service, the proxy leads new connections elsewhere and leaves old ones alone.
    routed = []

    def call_until_done(channel):
        consensus = consensus_pb2_grpc.ConsensusServiceStub(channel)
        log = log_pb2_grpc.LogServiceStub(channel)
        while not done.is_set():
            unique = str(len(offsets)).encode()
            proposal = consensus_pb2.ProposeRequest(instance=unique, value=unique)
            assert consensus.Propose(proposal, timeout=PATIENCE).chosen
            append = log_pb2.AppendLogRequest(log="log", entries=[unique])
            append.options.request_id = unique
            offsets.append(log.AppendLog(append, timeout=PATIENCE).offset)

    with (
        Cluster(tmp_path, options=lambda _: shutdown) as cluster,
        contextlib.closing(Proxy(address, lambda: routed[-1])),
        grpc.insecure_channel(address, options) as channel,
        ThreadPoolExecutor() as pool,
        contextlib.ExitStack() as stack,
    ):
        routed.append(cluster.endpoints[0])
        stack.callback(done.set)
        calls = pool.submit(call_until_done, channel)

        def calls_go_on():
            goal = len(offsets) + 5
            wait_for(
                "more calls", lambda: len(offsets) >= goal or (calls.done() and calls.result())
            )

        # It is in progress whenever a member exits, so only retries can bring it to its end.
        awaited = consensus_pb2_grpc.ConsensusServiceStub(channel).AwaitDecision.future(
            consensus_pb2.AwaitDecisionRequest(instance="end"), timeout=5 * PATIENCE
        )
        # The connection follows the rollout, and the last member crashes instead.
        for number, member in enumerate(cluster.members):
            calls_go_on()
            routed.append(cluster.endpoints[(number + 1) % 3])
            if number < 2:
                member.child.terminate()
                assert member.child.wait(PATIENCE) == 0
            else:
                member.kill()
            calls_go_on()
            member.start()
            cluster.wait_until_ready()

        done.set()
        calls.result()
        last = consensus_pb2.ProposeRequest(instance="end", value=b"over")
        consensus_pb2_grpc.ConsensusServiceStub(channel).Propose(last, timeout=PATIENCE)
        assert awaited.result().decision.value == b"over"
        assert offsets == list(range(offsets[0], offsets[0] + len(offsets)))
