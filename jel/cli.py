"""The command line."""

import argparse
import contextlib
import importlib.util
import inspect
import itertools
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, NoReturn

from jel.demo import run_demo
from jel.studies.execution.code_cache import is_about_the_cache, keeping_compiled_code
from jel.studies.execution.dask_workers import local_cluster, running_cluster, workers_of
from jel.studies.execution.relay import joined
from jel.studies.execution.team import Team, TeamError, leave_the_gpus_alone, request_cpu_devices
from jel.studies.run import WAIT, run_in_team
from jel.version import VERSION


class _Terminated(BaseException):
    """SIGTERM, as a scheduler sends."""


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
        "study", help="run, resume or extend a Monte Carlo study", allow_abbrev=False
    )
    study.add_argument("config", metavar="CONFIG.toml")
    study.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")
    study.add_argument(
        "--devices", metavar="N", type=_positive, help="default: all accelerators, or all CPU cores"
    )
    study.add_argument("--chunk-size", metavar="N", type=_positive, help="runs at once on a device")
    study.add_argument(
        "--python",
        metavar="FILE.py",
        help="run this file, so that the config can name its functions",
    )
    study.add_argument(
        "--no-cache", action="store_true", help="do not keep compiled code on disk, or read it"
    )
    group = study.add_argument_group("on Dask, which needs the cluster extra")
    group.add_argument("--workers", metavar="N", type=_positive, help="start these on this machine")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running cluster")
    group = study.add_argument_group(
        "several processes without Dask (give the first three to each)"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", metavar="N", type=_positive)
    group.add_argument("--process-id", metavar="I", type=int, help="from 0 to N - 1")
    group.add_argument(
        "--bind", metavar="HOST", help="where process 0 listens, if not on that host"
    )
    study.add_argument(
        "--wait",
        metavar="SECONDS",
        type=_positive,
        default=WAIT,
        help="for processes or workers to join; default: %(default)s",
    )
    return parser


def _functions_in(path: Path) -> dict[str, Callable[..., Any]]:
    """The public functions of the user's file, by name, from running it as a module."""
    import cloudpickle

    if not path.is_file():
        raise ValueError(f"--python: there is no file {path}")
    loader = SourceFileLoader("jel_study_functions", str(path))
    spec = importlib.util.spec_from_loader(loader.name, loader)
    assert spec is not None
    module = sys.modules[loader.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{path} failed: {type(error).__name__}: {error}") from error
    # Workers cannot import it, nor perhaps its neighbours, so their functions are sent whole.
    for each in list(sys.modules.values()):
        file = vars(each).get("__file__") if inspect.ismodule(each) else None
        if file and Path(file).resolve().parent == path.resolve().parent:
            cloudpickle.register_pickle_by_value(each)
    return {k: v for k, v in vars(module).items() if callable(v) and not k.startswith("_")}


def _team(options: argparse.Namespace) -> contextlib.AbstractContextManager[Team]:
    given = options.coordinator, options.processes, options.process_id
    if given == (None, None, None):
        return contextlib.nullcontext(Team())
    if None in given:
        raise ValueError("give --coordinator, --processes and --process-id together")
    return joined(*given, options.wait, options.bind)


def _cluster(options: argparse.Namespace) -> contextlib.AbstractContextManager[Any]:
    if options.scheduler is not None:
        return running_cluster(options.scheduler, options.wait)
    return local_cluster(options.workers) if options.workers else contextlib.nullcontext()


def _study(options: argparse.Namespace) -> None:
    routes = [x for x in (options.workers, options.scheduler, options.coordinator) if x is not None]
    if len(routes) > 1:
        raise ValueError("give only one of --workers, --scheduler and --coordinator")
    if options.workers or options.scheduler:
        leave_the_gpus_alone()
    else:
        request_cpu_devices(options.devices)
    with (
        _team(options) as team,
        warnings.catch_warnings(record=True) as caught,
        contextlib.nullcontext() if options.no_cache else keeping_compiled_code(caught),
        _cluster(options) as client,
    ):
        own = _functions_in(Path(options.python)) if options.python else {}
        workers = None if client is None else workers_of(client, options.wait)
        settings = options.config, options.out, options.devices, options.chunk_size
        try:
            results = run_in_team(team, *settings, own=own, workers=workers)
        except OSError as error:
            if error.filename != str(Path(options.config)):
                raise
            raise ValueError(f"{options.config}: {error.strerror}") from error
    if team.rank == 0:
        encoding = sys.stdout.encoding or "utf-8"  # a title may hold what the terminal cannot show
        print(results.summary().encode(encoding, "backslashreplace").decode(encoding))
        for warning in itertools.filterfalse(is_about_the_cache, caught):
            print(f"jel: warning: {warning.message}", file=sys.stderr)


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Make SIGTERM an exception, so that files are left whole and other processes are told."""

    def terminate(*_: Any) -> NoReturn:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _trace_of(error: BaseException, file: str | None) -> str:
    """The traceback of an error from a worker, or the part of one that is in the user's file."""
    if notes := [note for note in getattr(error, "__notes__", ()) if "Traceback" in note]:
        return "\n" + notes[0].rstrip()
    frames = traceback.extract_tb(error.__traceback__)
    if own := [frame for frame in frames if file and frame.filename == str(Path(file))]:
        return "\nTraceback:\n" + "".join(traceback.format_list(own)).rstrip()
    return "" if error.__cause__ is None else _trace_of(error.__cause__, file)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `jel` with these arguments, and return its exit code."""
    options = _parser().parse_args(arguments)
    is_study = options.command == "study"
    resume = ". Finished runs are kept: the same command resumes" if is_study else ""
    try:
        with _stoppable():
            if is_study:
                _study(options)
            else:
                run_demo()
        return 0
    except KeyboardInterrupt:
        code, cause = 130, f"stopped{resume}"
    except _Terminated:
        code, cause = 143, f"stopped by SIGTERM{resume}"
    except ValueError as error:
        code, cause = 2, str(error) + _trace_of(error, getattr(options, "python", None))
    except TeamError as error:
        code, cause = 1, f"{error}{resume}"
    except OSError as error:
        code, cause = 1, f"{error.filename}: {error.strerror}{resume}"
    print(f"jel: {cause}", file=sys.stderr)
    return code
