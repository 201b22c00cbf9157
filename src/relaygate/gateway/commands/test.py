"""`relaygate test`."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from time import monotonic
from typing import TextIO

from relaygate.adapters.health import explain
from relaygate.config.problems import ConfigError, Invalid
from relaygate.config.scalars import format_duration
from relaygate.gateway.commands import BAD_INPUT, FAILED, FINE
from relaygate.gateway.scenarios.plot import Plot
from relaygate.gateway.scenarios.runner import Recorder, Runner
from relaygate.gateway.scenarios.scenario import Scenario, load_scenario
from relaygate.gateway.scenarios.trace import Trace

PROGRESS_INTERVAL_S = 2.0


def add_test(parser: ArgumentParser) -> None:
    parser.add_argument("scenarios", metavar="SCENARIO", type=Path, nargs="+")
    parser.add_argument("--trace", metavar="F.csv", type=Path, help="write each change as CSV")
    parser.add_argument("--plot", metavar="F.svg", type=Path, help="draw a timing diagram")


def do_test(arguments: Namespace) -> int:
    statuses = []
    for number, path in enumerate(arguments.scenarios, start=1):
        # Several scenarios write F-1.csv, F-2.csv and so on.
        mark = f"-{number}" if len(arguments.scenarios) > 1 else ""
        trace, plot = (
            f and f.with_name(f.stem + mark + f.suffix) for f in (arguments.trace, arguments.plot)
        )
        try:
            statuses.append(_run(load_scenario(path), trace, plot))
        except ConfigError as error:
            print(error, file=sys.stderr, flush=True)
            statuses.append(BAD_INPUT)
    passed = statuses.count(FINE)
    print(f"{passed} passed, {len(statuses) - passed} failed")
    return max(statuses)


def _run(scenario: Scenario, trace_file: Path | None, plot_file: Path | None) -> int:
    for warning in scenario.site.warnings:
        print(warning, file=sys.stderr)
    with ExitStack() as files:
        recorders: list[Recorder] = []
        if trace_file:
            recorders.append(Trace(files.enter_context(_create(trace_file)), scenario.watched))
        if plot_file:
            plot = Plot(scenario.watched, scenario.length_ms)
            picture = files.enter_context(_create(plot_file))
            files.callback(lambda: picture.write(plot.svg()))
            recorders.append(plot)
        runner = Runner(scenario, recorders, _Progress(scenario).report)
        runner.run()
    for note in runner.notes.values():
        print(f"{scenario.path}: note: {note}")
    for failure in runner.failures:
        print(failure)
    met = f"{runner.checked - len(runner.failures)} of {runner.checked} expectations met"
    verdict = "FAIL" if runner.failures else "ok"
    print(f"{verdict} {scenario.path}: {met} in {format_duration(scenario.length_ms)}", flush=True)
    return FAILED if runner.failures else FINE


def _create(path: Path) -> TextIO:
    if path.suffix.lower() in (".yaml", ".yml"):
        raise Invalid(f"{path} would be overwritten", "name a .csv or .svg file after the flag")
    try:
        return path.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise Invalid(f"cannot write {path}: {explain(error)}", "name another file") from None


class _Progress:
    def __init__(self, scenario: Scenario) -> None:
        self._path, self._length_ms = scenario.path, scenario.length_ms
        self._shown_at = monotonic()

    def report(self, elapsed_ms: int) -> None:
        if monotonic() - self._shown_at >= PROGRESS_INTERVAL_S:
            self._shown_at = monotonic()
            done, whole = map(format_duration, (elapsed_ms // 1000 * 1000, self._length_ms))
            percent = 100 * elapsed_ms // self._length_ms
            print(f"{self._path}: {percent}%, {done} of {whole}", file=sys.stderr)
