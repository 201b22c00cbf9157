"""How a request fails."""

from collections.abc import Mapping, Sequence
from typing import NotRequired

from typing_extensions import TypedDict

from relaygate.adapters.contract import Outcome
from relaygate.block_runtime.writes import Reason
from relaygate.config.problems import Problem

STATUS_OF = {
    Reason.UNKNOWN_POINT: 404,
    Reason.NOT_ALLOWED: 403,
    Reason.READ_ONLY: 409,
    Reason.OVERRIDDEN: 409,
    Reason.WRONG_TYPE: 422,
    Reason.OUT_OF_RANGE: 422,
    Reason.DEVICE: 502,
    Reason.BUSY: 503,
    Reason.NOT_STORED: 507,
}


class SiteProblem(TypedDict):
    file: str
    line: int
    column: int
    message: str
    fix: str | None
    is_error: bool


class Error(TypedDict):
    """What went wrong, in plain words."""

    error: str
    fix: NotRequired[str]
    problems: NotRequired[list[SiteProblem]]


class HttpError(Exception):
    def __init__(
        self,
        status: int,
        message: str,
        fix: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.headers = dict(headers or {})
        self.body: Error = {"error": message}
        if fix:
            self.body["fix"] = fix


def raise_if_refused(outcome: Outcome) -> None:
    if outcome:
        raise HttpError(STATUS_OF.get(outcome.reason, 409), outcome.message, outcome.fix)


def site_problems(problems: Sequence[Problem]) -> list[SiteProblem]:
    return [
        SiteProblem(
            file=p.file,
            line=p.line,
            column=p.column,
            message=p.message,
            fix=p.fix,
            is_error=p.is_error,
        )
        for p in problems
    ]
