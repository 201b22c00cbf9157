import compileall
import platform
import sys
from importlib import import_module
from pathlib import Path

import relaygate

BENCHMARKS = (
    *("peers", "scale", "small_site", "busy", "reload"),
    *("scan", "instruction_list", "simulation", "polling", "bacnet", "outbox", "web"),
    *("history", "fleet"),
)


def main():
    chosen = sys.argv[1:] or BENCHMARKS
    if unknown := set(chosen) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {unknown.pop()}: there are {', '.join(BENCHMARKS)}")
    print(f"Python {platform.python_version()} on {platform.machine()}")
    # As an installation does, so that no start-up includes compiling the source.
    compileall.compile_dir(Path(relaygate.__file__).parent, quiet=1)
    results = [import_module(f"benchmarks.{name}").measure() for name in chosen]
    return 0 if all(results) else 1


sys.exit(main())
