"""The command line."""

import argparse
from collections.abc import Sequence

import jel
from jel.demo import run_demo


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `jel` with these arguments, and return its exit code."""
    parser = argparse.ArgumentParser(prog="jel", description="Empirical likelihood in JAX.")
    parser.add_argument("--version", action="version", version=f"jel {jel.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run each paper's test on bundled data, and a small study")
    parser.parse_args(arguments)
    try:
        run_demo()
    except KeyboardInterrupt:
        return 130
    return 0
