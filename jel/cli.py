"""The command line."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import jax

from jel.demo import run_demo
from jel.study import cluster
from jel.study.run import run_study
from jel.version import VERSION


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1; got {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jel", description="Empirical likelihood in JAX.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jel {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run each paper's test on bundled data, and a small study")
    study = commands.add_parser(
        "study", help="run or resume a Monte Carlo study", allow_abbrev=False
    )
    study.add_argument("config", metavar="CONFIG.toml")
    study.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")
    study.add_argument(
        "--devices", metavar="N", type=_positive, help="default: all accelerators, or all CPU cores"
    )
    study.add_argument("--chunk-size", metavar="N", type=_positive, help="runs at once on a device")
    group = study.add_argument_group("several processes or hosts (give all three to each process)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", metavar="N", type=_positive)
    group.add_argument("--process-id", metavar="I", type=int, help="from 0 to N - 1")
    return parser


def _study(options: argparse.Namespace) -> None:
    cluster.request_cpu_devices(options.devices)
    team = options.coordinator, options.processes, options.process_id
    if team != (None, None, None):
        if None in team:
            raise ValueError("give --coordinator, --processes and --process-id together")
        cluster.join(*team)
    with warnings.catch_warnings(record=True) as caught:
        results = run_study(
            options.config, options.out, devices=options.devices, chunk_size=options.chunk_size
        )
    if jax.process_index() == 0:
        encoding = sys.stdout.encoding or "utf-8"  # a title may hold what the terminal cannot show
        print(results.summary().encode(encoding, "backslashreplace").decode(encoding))
        for warning in caught:
            print(f"jel: warning: {warning.message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `jel` with these arguments, and return its exit code."""
    options = _parser().parse_args(arguments)
    is_study = options.command == "study"
    resume = ". Finished cells are kept: the same command resumes" if is_study else ""
    try:
        if options.command == "demo":
            run_demo()
        else:
            _study(options)
    except KeyboardInterrupt:
        print(f"jel: stopped{resume}", file=sys.stderr)
        return 130
    except ValueError as error:
        print(f"jel: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        reading = error.filename == getattr(options, "config", "")
        print(
            f"jel: {error.filename}: {error.strerror}{'' if reading else resume}", file=sys.stderr
        )
        return 2 if reading else 1
    return 0
