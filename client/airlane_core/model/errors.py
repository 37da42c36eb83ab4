"""The few kinds of error. Each names its gRPC status and its exit code."""

from typing import ClassVar

EXIT_NO = 1
EXIT_BAD_INPUT = 2


class AirlaneError(Exception):
    """The base of every error that airlane raises on purpose. Its text is one plain sentence."""

    status: ClassVar[str] = "INTERNAL"
    exit_code: ClassVar[int] = EXIT_BAD_INPUT


class InvalidInputError(AirlaneError):
    """The request or file is wrong. Nothing changed."""

    status = "INVALID_ARGUMENT"


class NotFoundError(AirlaneError):
    """No such site, lane or flight, or it belongs to somebody else."""

    status = "NOT_FOUND"


class RefusedError(AirlaneError):
    """The request is well formed and the answer is no: no safe time, or a wrong state."""

    status = "FAILED_PRECONDITION"
    exit_code = EXIT_NO


class StaleVersionError(AirlaneError):
    """The change names a version that is no longer current. Read again, then decide."""

    status = "ABORTED"
    exit_code = EXIT_NO


class KeyReusedError(AirlaneError):
    """The idempotency key was already used for a different request."""

    status = "ALREADY_EXISTS"


class NotAllowedError(AirlaneError):
    """The caller's certificate does not permit this call."""

    status = "PERMISSION_DENIED"


class LimitError(AirlaneError):
    """A rate, queue or quota is used up. Nothing changed; try again later."""

    status = "RESOURCE_EXHAUSTED"


class UnavailableError(AirlaneError):
    """No answer came. A write may have happened: retry it with the same idempotency key."""

    status = "UNAVAILABLE"


class CompactedError(AirlaneError):
    """The revision asked for is older than what is kept. Start again from a snapshot."""

    status = "OUT_OF_RANGE"


class VerificationError(AirlaneError):
    """A signature, a hash chain or a proof does not hold."""

    status = "DATA_LOSS"
    exit_code = EXIT_NO
