"""Runs the benchmarks that are named, or all: `python -m tests.benchmarks [NAME...]`."""

import compileall
import sys
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent
NAMES = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))


def main():
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(unknown)}. There are: {', '.join(NAMES)}.")
    # An installed copy is compiled, and a checkout may not be.
    for package in ("orchestrator", "agents", "resilience", "config", "protocol"):
        compileall.compile_dir(HERE.parent.parent / package, quiet=2)
    missed = [name for name in chosen if not import_module(f"tests.benchmarks.bench_{name}").run()]
    sys.exit(f"Below target: {', '.join(missed)}" if missed else 0)


main()
