"""Which of Kafka's errors are the operator's to mend, and how to say so."""

import asyncio
import logging
import math
import random
import ssl
import time
from collections.abc import Coroutine, Iterator
from typing import Any, TypeVar

from aiokafka import errors

from streamfilter.errors import InputError

log = logging.getLogger(__name__)
Result = TypeVar("Result")

# What a broker or a network in trouble can raise. TimeoutError is an OSError.
BROKER_ERRORS = (errors.KafkaError, OSError)
REMINDER_SECONDS = 60  # between two lines about a trouble that lasts

_NO_ANSWER = "the broker did not answer in time"
_GRANT = "grant the ACLs listed in docs/guides/security.md"
FOREIGN_GROUP = "another program uses the consumer group of this name: choose another --app"
_CURES: dict[type[BaseException], str] = {
    errors.SaslAuthenticationFailed: (
        "the broker refused the SASL credentials: check --sasl-username, the password and --sasl-mechanism"
    ),
    errors.UnsupportedSaslMechanismError: (
        "the broker does not offer this SASL mechanism: choose another with --sasl-mechanism"
    ),
    errors.IllegalSaslStateError: "this listener does not take SASL: leave out the --sasl options",
    ssl.SSLCertVerificationError: (
        "the broker's certificate is not trusted ({}): name its authority with --tls-ca, "
        "and use a host name that it lists"
    ),
    errors.TopicAuthorizationFailedError: "not authorized for topic {}: " + _GRANT,
    errors.GroupAuthorizationFailedError: "not authorized for consumer group {}: " + _GRANT,
    errors.TransactionalIdAuthorizationFailed: "not authorized for transactional id {}: " + _GRANT,
    errors.ClusterAuthorizationFailedError: "not authorized on the cluster: " + _GRANT,
    errors.InvalidSessionTimeoutError: (
        "the broker does not allow this --session-timeout: choose one between its "
        "group.min.session.timeout.ms and group.max.session.timeout.ms"
    ),
    errors.InvalidTransactionTimeout: (
        "the transaction timeout passes the broker's transaction.max.timeout.ms: "
        "lower --transaction-timeout or raise that setting"
    ),
    errors.InconsistentGroupProtocolError: FOREIGN_GROUP,
}


class TopicUnfitError(errors.KafkaError):  # type: ignore[misc]
    """A topic is missing or takes only small records. A running worker waits until that is mended."""

    def __str__(self) -> str:
        return str(self.args[0])


class LogChangedError(TopicUnfitError):
    """A topic is no longer what a worker took it for. The next restore finds out what that means."""


class TokenError(errors.KafkaError):  # type: ignore[misc]
    """No OAuth token can be had just now."""

    def __str__(self) -> str:
        return str(self.args[0])


class TokenRefusedError(TokenError):
    """The token endpoint or the broker has said no."""


class UnreachableError(ConnectionError):
    """No connection can be made. The hint is for a set-up that has never worked."""

    def __init__(self, problem: str, hint: str = "") -> None:
        super().__init__(f"{problem}: {hint}" if hint else problem)
        self.problem = problem


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and what led to it: aiokafka wraps many of them."""
    while error is not None:
        yield error
        error = error.__cause__


def refusal(error: BaseException) -> InputError | None:
    """The error as a message with a cure, if trying again cannot help."""
    for cause in _causes(error):
        if isinstance(cause, InputError):
            return cause
        if isinstance(cause, TokenRefusedError):
            return InputError(str(cause))
        if cure := _CURES.get(type(cause)):
            subject = getattr(cause, "verify_message", None) or (cause.args[0] if cause.args else "")
            return InputError(
                cure.format(", ".join(sorted(subject)) if isinstance(subject, set) else subject)
            )
    return None


def is_fenced(error: BaseException) -> bool:
    """Whether another writer has taken over the transactional id."""
    return any(isinstance(c, errors.ProducerFenced | errors.InvalidProducerEpoch) for c in _causes(error))


def too_few_replicas(topic: str, partition: int) -> str:
    return f"{topic}-{partition} has fewer in-sync replicas than its min.insync.replicas"


def describe(error: BaseException) -> str:
    """One line on what went wrong."""
    if isinstance(error, TimeoutError):
        return str(error) or _NO_ANSWER
    *_, root = _causes(error)
    if type(error) in (ConnectionError, UnreachableError):
        return str(error)
    if isinstance(root, asyncio.CancelledError):  # how a request's timeout begins
        return _NO_ANSWER
    return str(root) or type(root).__name__


class Outage:
    """One voice for all the jobs that miss the cluster: a line at once, reminders, and a line at the end."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._said_at = -math.inf
        self._ever_reached = False

    @property
    def ongoing(self) -> bool:
        return self._began is not None

    def report(self, error: UnreachableError) -> None:
        now = time.monotonic()
        problem = error.problem if self._ever_reached else str(error)
        if self._began is None:
            self._began = self._said_at = now
            log.warning("%s; waiting for it", problem)
        elif now - self._said_at >= REMINDER_SECONDS:
            self._said_at = now
            log.warning("%s; still waiting after %.0f s", problem, now - self._began)

    def end(self) -> None:
        if self._began is not None:
            # At the level of the line that it answers.
            log.warning("Kafka is back after %.0f s", time.monotonic() - self._began)
        self._began, self._ever_reached = None, True


class Backoff:
    """Growing, jittered pauses between attempts at something that keeps failing."""

    FIRST, LONGEST = 0.1, 5.0

    def __init__(self, outage: Outage | None = None) -> None:
        self._outage = outage
        self.reset()

    @property
    def failing(self) -> bool:
        return self._seconds > self.FIRST

    def reset(self) -> None:
        self._seconds = self.FIRST
        self._said, self._said_at = "", -math.inf

    async def after(self, error: Exception, doing: str) -> None:
        """Raise a refusal, or log the error and pause. The same error is logged once a minute."""
        if refused := refusal(error):
            raise refused from None
        unexpected = None if isinstance(error, BROKER_ERRORS) else error
        if self._outage and isinstance(error, UnreachableError):
            self._outage.report(error)
        problem, now = describe(error), time.monotonic()
        repeated = problem == self._said and now - self._said_at < REMINDER_SECONDS
        if repeated or (self._outage and self._outage.ongoing and not unexpected):
            log.debug("%s: %s; trying again", doing, problem)
        else:
            self._said, self._said_at = problem, now
            log.warning("%s: %s; trying again", doing, problem, exc_info=unexpected)
        await asyncio.sleep(self._seconds * random.uniform(0.5, 1))
        self._seconds = min(2 * self._seconds, self.LONGEST)


def _on_stray_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # A failed producer sets its error on futures that nobody waits for any more.
    if not isinstance(context.get("exception"), BROKER_ERRORS):
        loop.default_exception_handler(context)


def run(work: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine of this package as `asyncio.run` would, but with errors of one line.

    Args:
        work: The coroutine, such as `current_models(connection, app)`.

    Returns:
        What the coroutine returns.

    Raises:
        InputError: Trying again cannot help, as with a wrong password. The message names the cure.
        ConnectionError: The cluster cannot be reached, or a request failed or timed out.
    """
    # Without a handler, Python would print each of the client's own retries.
    logging.getLogger("aiokafka").addHandler(logging.NullHandler())
    try:
        with asyncio.Runner() as runner:
            runner.get_loop().set_exception_handler(_on_stray_error)
            return runner.run(work)
    except (errors.KafkaError, TimeoutError) as error:
        raise refusal(error) or ConnectionError(f"Kafka: {describe(error)}") from error
