"""AlgorithmService and AlgorithmTextService on top of an `Algorithm`."""

import logging
import os
import time
import traceback
from typing import Any

import grpc

from yolmt.algorithm._base import Algorithm, Step
from yolmt.algorithm._codec import codecs_of
from yolmt.algorithm._interrupt import Abandoned, run_until_abandoned
from yolmt.v1 import algorithm_pb2 as pb

log = logging.getLogger("yolmt.algorithm")

_REPEAT_LOG_AFTER_SECONDS = 60.0
_KIT_DIRECTORY = os.path.dirname(__file__)


class Service:
    """Answers the calls. A batch fails as a whole; the sidecar then isolates the input."""

    def __init__(self, algorithm: Algorithm[Any, Any]) -> None:
        name = getattr(algorithm, "name", None)
        if not isinstance(name, str) or not name:
            raise TypeError(f"{type(algorithm).__name__} needs a class attribute `name`")
        self._algorithm = algorithm
        self._states, self._messages = codecs_of(algorithm)
        self._logged_at: dict[str, float] = {}

    def handlers(self) -> list[grpc.GenericRpcHandler]:
        """The services, for a `grpc.Server`."""
        describe = grpc.unary_unary_rpc_method_handler(
            self._describe, pb.DescribeRequest.FromString, pb.DescribeResponse.SerializeToString
        )
        step = grpc.unary_unary_rpc_method_handler(
            self._step, pb.StepRequest.FromString, pb.StepResponse.SerializeToString
        )
        to_text = grpc.unary_unary_rpc_method_handler(
            self._to_text, pb.ToTextRequest.FromString, pb.ToTextResponse.SerializeToString
        )
        service = grpc.method_handlers_generic_handler
        return [
            service("yolmt.v1.AlgorithmService", {"Describe": describe, "Step": step}),
            service("yolmt.v1.AlgorithmTextService", {"ToText": to_text}),
        ]

    def _describe(
        self, request: pb.DescribeRequest, context: grpc.ServicerContext
    ) -> pb.DescribeResponse:
        if request.process_count == 0:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "process_count must be at least 1")
        try:
            return pb.DescribeResponse(
                name=self._algorithm.name,
                version=self._algorithm.version,
                max_faulty=self._algorithm.max_faulty(request.process_count),
            )
        except Exception as error:
            context.abort(grpc.StatusCode.INTERNAL, self._report(error))

    def _step(self, request: pb.StepRequest, context: grpc.ServicerContext) -> pb.StepResponse:
        try:
            return run_until_abandoned(context, lambda: self._apply(request))
        except (Exception, SystemExit, Abandoned) as error:
            context.abort(grpc.StatusCode.INTERNAL, self._report(error))

    def _apply(self, request: pb.StepRequest) -> pb.StepResponse:
        algorithm, states, messages = self._algorithm, self._states, self._messages
        response = pb.StepResponse()
        add_output = response.outputs.add
        for given in request.inputs:
            if given.HasField("proposal"):
                state = algorithm.start(given.proposal)
            else:
                state = states.decode(given.state)
            received = None
            if given.HasField("received"):
                envelope = given.received
                received = (envelope.peer, messages.decode(envelope.payload))
            # Slicing copies in one call; iterating over a repeated field is several times slower.
            step = Step(given.process, given.process_count, received, frozenset(given.suspects[:]))

            algorithm.step(state, step)

            output = add_output()
            output.state = states.encode(state)
            output.round = state.round
            if step.runnable:
                output.runnable = True
            if step.decision is not None:
                output.decision = step.decision
            if step.sends:
                add_send = output.sends.add
                encoded, payload = None, b""
                for recipient, message in step.sends:
                    if not payload or message is not encoded:
                        encoded, payload = message, messages.encode(message)
                    add_send(peer=recipient, payload=payload)
        return response

    def _to_text(
        self, request: pb.ToTextRequest, context: grpc.ServicerContext
    ) -> pb.ToTextResponse:
        try:
            return run_until_abandoned(
                context, lambda: pb.ToTextResponse(texts=map(self._text_of, request.blobs))
            )
        except (Exception, SystemExit, Abandoned) as error:
            context.abort(grpc.StatusCode.INTERNAL, self._report(error))

    def _text_of(self, blob: pb.Blob) -> str:
        """Empty if it fails, so that the other blobs are still described."""
        try:
            if blob.HasField("state"):
                return self._algorithm.state_to_text(self._states.decode(blob.state))
            return self._algorithm.message_to_text(self._messages.decode(blob.message))
        except Exception as error:
            self._report(error)
            return ""

    def _report(self, error: BaseException) -> str:
        """Logs the error, and sums it up without its text, which may quote a client's value."""
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if os.path.dirname(frame.filename) != _KIT_DIRECTORY]
        frame = (own or frames)[-1]
        summary = f"{type(error).__name__} at {os.path.basename(frame.filename)}:{frame.lineno}"
        now = time.monotonic()
        if now >= self._logged_at.get(summary, float("-inf")) + _REPEAT_LOG_AFTER_SECONDS:
            self._logged_at[summary] = now
            log.error("a call failed with %s", summary, exc_info=error)
        return f"{summary}; the algorithm's own log has the traceback"
