"""Joining `jel study` processes by `jax.distributed`, which each runs in a child of its own.

JAX's runtime aborts its process when a peer dies, and takes over SIGTERM. A study must instead say
what happened and leave with its own exit code. So the child joins, and relays lines of JSON over
its standard input and output. It also sees at once if its parent is killed, and tells the others.
"""

import contextlib
import ipaddress
import json
import os
import queue
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import IO, Any

import jax

from jel.studies.execution.team import JaxTeam, Team, TeamError

_POLL_SECONDS = 0.1
_HEARTBEAT_SECONDS = 30  # after which a host that has vanished is given up
_LEAVING_SECONDS = 5
_SIGNS_OF_MISNUMBERING = rb"different incarnation|Unexpected task|ALREADY_EXISTS"


@contextlib.contextmanager
def joined(coordinator: str, size: int, rank: int, wait: int, bind: str | None) -> Iterator[Team]:
    """Join the other processes. Process 0 listens on the coordinator's host, or else on `bind`."""
    if not 0 <= rank < size:
        raise ValueError(f"--process-id must be from 0 to {size - 1}; got {rank}")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f"--coordinator must be HOST:PORT; got {coordinator!r}")
    host = host.strip("[]")
    listening = _free_address((bind or host).strip("[]"), int(port)) if rank == 0 else None
    settings = [coordinator, size, rank, wait, listening]
    # gRPC would send even a neighbour's address through a web proxy.
    environment = os.environ | {"no_grpc_proxy": host, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", f"from {__name__} import relay; relay(*{settings!r})"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            command, env=environment, stderr=log, start_new_session=True, **pipes
        ) as child,
    ):
        team = _RelayedTeam(rank, size, child)
        try:
            team.wait_for_all(coordinator, wait, log)
            with team.failing_together():
                if set(team.exchange(size)) != {size}:
                    raise _misnumbered(size)
                yield team
        finally:
            team.leave()


def _free_address(host: str, port: int) -> str:
    """The address to listen on, once it is seen to be free: JAX would crash on a busy one."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        address = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)[0][4]
        socket.create_server(address, family=family).close()
    except OSError as error:
        cause = (error.strerror or str(error)).split(" (while")[0]
        raise TeamError(
            f"cannot listen on {host}:{port}: {cause}. Choose another address"
        ) from None
    if host not in ("localhost", address[0]) and ipaddress.ip_address(address[0]).is_loopback:
        note = f"here {host} is {address[0]}, which other hosts cannot reach. For them, give --bind"
        print(f"jel: warning: {note}", file=sys.stderr)
    return f"[{address[0]}]:{port}" if ":" in host else f"{address[0]}:{port}"


def _misnumbered(size: int) -> ValueError:
    return ValueError(f"each process needs its own --process-id, and the same --processes {size}")


class _RelayedTeam(Team):
    """The parent's side."""

    def __init__(self, rank: int, size: int, child: subprocess.Popen[bytes]) -> None:
        self.rank, self.size, self._child = rank, size, child
        self._inbox = queue.SimpleQueue[Any]()
        self._failure: dict[str, Any] | None = None
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        for line in map(json.loads, self._child.stdout or ()):
            if "failure" in line:
                self._failure = line["failure"]
                return
            self._inbox.put(line["messages"])
        self._failure = self.failure("another process was killed or lost")

    def wait_for_all(self, coordinator: str, wait: int, log: IO[bytes]) -> None:
        try:
            self._next(time.monotonic() + wait + _LEAVING_SECONDS)
        except TeamError:
            log.seek(0)
            if re.search(_SIGNS_OF_MISNUMBERING, log.read()):
                raise _misnumbered(self.size) from None
            cause = f"the {self.size} processes did not all join at {coordinator} in {wait} s"
            doubt = ", or what listens there is not this study's process 0" if self.rank else ""
            raise TeamError(f"{cause}{doubt}; see --wait") from None

    def exchange(self, message: Any) -> list[Any]:
        self._send({"message": message})
        return self._next(float("inf"))

    def check(self) -> None:
        if self._failure is not None:
            raise self.error_for(self._failure)

    def announce(self, failure: dict[str, Any]) -> None:
        self._send({"failure": failure})

    def leave(self) -> None:
        self._send({"done": True})
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(2 * _LEAVING_SECONDS)
        self._child.kill()
        self._listener.join()
        assert self._child.stdin is not None
        with contextlib.suppress(OSError):  # it may hold a line that was never read
            self._child.stdin.close()

    def _send(self, line: dict[str, Any]) -> None:
        assert self._child.stdin is not None
        with contextlib.suppress(OSError):  # the listener notices a child that has gone
            self._child.stdin.write(json.dumps(line).encode() + b"\n")
            self._child.stdin.flush()

    def _next(self, deadline: float) -> Any:
        while time.monotonic() < deadline:
            with contextlib.suppress(queue.Empty):
                return self._inbox.get(timeout=_POLL_SECONDS)
            if self._inbox.empty():
                self.check()
        raise TeamError("no answer came")


def relay(coordinator: str, size: int, rank: int, wait: int, listening: str | None) -> None:
    """The child's side: join, and then pass messages on until the parent or the team has ended."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the parent's to handle
    lines, has_joined = queue.SimpleQueue[dict[str, Any]](), threading.Event()
    killed = {"failure": Team.failure(f"process {rank} was killed or lost")}

    def read() -> None:
        line: dict[str, Any] = {"message": None}
        while "message" in line:
            text = sys.stdin.readline()
            line = json.loads(text) if text.endswith("\n") else killed
            if not has_joined.is_set():
                os._exit(1)
            if "failure" in line:  # at once, since an exchange may be waiting
                team.announce(line["failure"])
            lines.put(line)

    def say(**line: Any) -> None:
        with contextlib.suppress(OSError):
            print(json.dumps(line), flush=True)

    threading.Thread(target=read, daemon=True).start()
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        size,
        rank,
        coordinator_bind_address=listening,
        cluster_detection_method="deactivate",
        initialization_timeout=wait,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=_LEAVING_SECONDS,
    )
    team = JaxTeam(rank, size)
    has_joined.set()
    say(messages=None)
    try:
        while True:
            team.check()
            with contextlib.suppress(queue.Empty):
                if "message" not in (line := lines.get(timeout=_POLL_SECONDS)):
                    break
                say(messages=team.exchange(line["message"]))
    except (TeamError, ValueError) as error:
        say(failure=team.failure(str(error), error))
    jax.distributed.shutdown()  # which keeps process 0 listening until all have heard
    os._exit(0)
