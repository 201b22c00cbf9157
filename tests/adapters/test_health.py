from time import monotonic

import pytest

from relaygate.adapters import health as health_module
from relaygate.adapters.health import Health


@pytest.fixture
def part():
    part = Health("link")
    part.ok()
    return part


def test_work_that_waits_too_long_fails_a_part_that_says_it_is_ok(part, caplog):
    now, tries = monotonic(), []
    work = part.track("messages", lambda: 3, 10, lambda: tries.append(1))
    work.failed("quota exceeded")
    states = []
    for seconds in (0, 9, 11, 15, 22):
        part.check(now + seconds)
        part.ok()
        states.append((part.state, len(tries)))
    assert states == [("ok", 0), ("ok", 0), ("failed", 1), ("failed", 1), ("failed", 2)]
    assert part.last_error.endswith("for over 10s: quota exceeded")
    work.done()
    assert part.state == "ok"
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]


def test_the_time_counts_from_when_work_began_to_wait(part):
    now, waiting = monotonic(), []
    part.track("messages", lambda: len(waiting), 10).done()
    part.check(now)
    waiting.append(1)
    part.check(now + 1000)
    assert part.state == "ok"


def test_tracking_again_after_a_reload_does_not_hide_a_stall(part):
    now = monotonic()
    for seconds in (0, 6, 12):
        part.track("messages", lambda: 1, 10)
        part.check(now + seconds)
    assert part.state == "failed"
    part.untrack("messages")
    assert part.state == "ok"


def test_a_loss_fails_a_part_for_a_while_and_stays_as_a_warning(part):
    for _ in range(2):
        part.report_loss("damage", "a file was put aside")
    part.check(monotonic())
    assert (part.state, part.last_error) == ("failed", "a file was put aside")
    part.check(monotonic() + health_module.LOSS_SHOWN_S)
    part.report_loss("damage", "a file was put aside")
    assert (part.state, part.warnings) == ("ok", {"damage": "a file was put aside"})
