"""An object store on loopback: a real MinIO, and a relay that counts, delays and cuts requests."""

import multiprocessing
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import parse_qsl, unquote, urlsplit

ACCESS_KEY, SECRET_KEY = "dummy-access-key", "dummy-secret-key"
# The Makefile installs servers here.
TOOLS = Path(os.environ.get("SRFF_TOOLS", Path(__file__).resolve().parents[1] / ".tools"))

_PIECE_BYTES = 2**20
_LAST_ANSWER_SECONDS = 3
_UNAVAILABLE = b"<Error><Code>ServiceUnavailable</Code><Message>Try again.</Message></Error>"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def minio() -> Iterator[str]:
    """Run MinIO on loopback with its data in a scratch folder, and yield its address."""
    program = shutil.which("minio", path=f"{TOOLS / 's3/bin'}{os.pathsep}{os.environ['PATH']}")
    if program is None:
        raise RuntimeError("MinIO is not installed; `make s3-test` installs it")
    settings = {"ROOT_USER": ACCESS_KEY, "ROOT_PASSWORD": SECRET_KEY}
    settings |= {"UPDATE": "off", "BROWSER": "off"}
    address = f"127.0.0.1:{free_port()}"
    with tempfile.TemporaryDirectory(prefix="srff-minio-") as folder:
        log = Path(folder, "log")
        with log.open("w") as output:
            server = subprocess.Popen(
                [program, "server", "--quiet", "--address", address, f"{folder}/data"],
                env={"HOME": folder} | {f"MINIO_{name}": v for name, v in settings.items()},
                stdout=output,
                stderr=output,
            )
        try:
            deadline = time.monotonic() + 60
            while not _is_ready(f"http://{address}/minio/health/cluster"):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"MinIO did not start:\n{log.read_text()}")
                time.sleep(0.1)
            yield f"http://{address}"
        finally:
            server.kill()
            server.wait()


def _is_ready(url: str) -> bool:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), without_proxy.open(url, timeout=5):
        return True
    return False


@dataclass
class Request:
    """One request as the relay saw it, with a path "/bucket/key" and lowercase header names."""

    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    answer_bytes: int = 0

    def __repr__(self) -> str:
        return f"{self.method} {self.path} {self.query or ''}".strip()


class Relay:
    """Passes HTTP from `endpoint` on to a server. Use it as a context manager.

    Attributes:
        delay: the seconds that each round trip takes, on top of the server's own time.
        requests: every request so far. Clear it to count afresh.
        most_at_once: the most requests that have waited for an answer at the same time.
        on_request: called with each request before it is passed on, in its connection's thread.
    """

    def __init__(self, server: str, delay: float = 0.0, host: str = "127.0.0.1") -> None:
        self.delay, self.most_at_once = delay, 0
        self.requests: list[Request] = []
        self.on_request: Callable[[Request], Any] = lambda request: None
        self._server = urlsplit(server).hostname, urlsplit(server).port
        self._listener = socket.create_server((host, 0), backlog=512)
        self.endpoint = f"http://{host}:{self._listener.getsockname()[1]}"
        self._sockets: set[socket.socket] = set()
        self._waiting: set[socket.socket] = set()
        self._outage: str | None = None
        self._flowing = threading.Event()
        self._flowing.set()

    def __enter__(self) -> "Relay":
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: Any) -> None:
        _shut(self._listener, *self._sockets)
        self._listener.close()
        self.restore()

    def cut(self, kind: str = "reset") -> None:
        """Start an outage that lasts until `restore`.

        With "reset", every connection is dropped. With "hang", bytes are held back and delivered
        afterwards, as on a broken link. With "503", each request is answered with that status.
        """
        self._outage = kind
        if kind == "hang":
            self._flowing.clear()
        elif kind == "reset":
            _shut(*self._sockets)

    def restore(self) -> None:
        self._outage = None
        self._flowing.set()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with suppress(OSError), client, socket.create_connection(self._server) as server:
            self._sockets.add(client)
            for end in client, server:  # or small writes wait longer than the delay itself
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            seen: list[Request] = []
            answers = threading.Thread(target=self._pass_answers, args=[server, client, seen])
            answers.daemon = True
            answers.start()
            try:
                with client.makefile("rb") as stream:
                    while self._outage != "reset" and (head := _read_head(stream)):
                        seen[:] = [_parse(head)]
                        self._pass_request(seen[0], head, stream, client, server)
                if client in self._waiting:  # A whole request takes effect though its sender left.
                    answers.join(_LAST_ANSWER_SECONDS)
            finally:
                self._sockets.discard(client)
                self._waiting.discard(client)
                _shut(client, server)
                answers.join()

    def _pass_request(
        self,
        request: Request,
        head: bytes,
        stream: BinaryIO,
        client: socket.socket,
        server: socket.socket,
    ) -> None:
        self.requests.append(request)
        self._waiting.add(client)
        self.most_at_once = max(self.most_at_once, len(self._waiting))
        self.on_request(request)
        # A client that asks before it sends its body pays for a second round trip.
        asks_first = "expect" in request.headers
        time.sleep(self.delay * (1 + asks_first))
        self._flowing.wait()
        if self._outage == "reset":
            raise ConnectionResetError
        if self._outage == "503":
            for _ in () if asks_first else _body(stream, request):
                pass
            status = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\n"
            client.sendall(f"{status}Content-Length: {len(_UNAVAILABLE)}\r\n\r\n".encode())
            client.sendall(_UNAVAILABLE * (request.method != "HEAD"))
            raise ConnectionAbortedError
        server.sendall(head)
        for piece in _body(stream, request):
            self._flowing.wait()
            server.sendall(piece)

    def _pass_answers(
        self, server: socket.socket, client: socket.socket, seen: list[Request]
    ) -> None:
        buffer = memoryview(bytearray(_PIECE_BYTES))
        with suppress(OSError):
            while size := server.recv_into(buffer):
                self._flowing.wait()
                if buffer[:12] != b"HTTP/1.1 100":
                    self._waiting.discard(client)
                for request in seen:
                    request.answer_bytes += size
                client.sendall(buffer[:size])
        _shut(client)


def _shut(*sockets: socket.socket) -> None:
    for end in sockets:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


def _read_head(stream: BinaryIO) -> bytes:
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (line := stream.readline()):
            return b""
        head += line
    return head


def _parse(head: bytes) -> Request:
    first, *lines = head.decode("latin-1").strip().split("\r\n")
    method, target, _ = first.split(" ")
    path, _, query = target.partition("?")
    headers = {name.lower(): text.strip() for name, _, text in (s.partition(":") for s in lines)}
    return Request(method, unquote(path), dict(parse_qsl(query, keep_blank_values=True)), headers)


def _body(stream: BinaryIO, request: Request) -> Iterator[bytes]:
    """Yield the request's body as it is on the wire."""
    if request.headers.get("transfer-encoding") != "chunked":
        yield from _exactly(stream, int(request.headers.get("content-length", 0)))
        return
    size = 1
    while size:
        yield (line := stream.readline())
        size = int(line.partition(b";")[0] or b"0", 16)
        yield from _exactly(stream, size + len(b"\r\n"))


def _exactly(stream: Any, size: int) -> Iterator[bytes]:
    while size:
        if not (piece := stream.read1(min(size, _PIECE_BYTES))):
            raise ConnectionResetError
        size -= len(piece)
        yield piece


@contextmanager
def relay_process(server: str, delay: float) -> Iterator[str]:
    """Yield the address of a relay in another process, where it takes no turns at our GIL."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_relay_until_closed, args=(server, delay, theirs))
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        ours.close()
        process.join()


def _relay_until_closed(server: str, delay: float, pipe: Any) -> None:
    with Relay(server, delay) as relay, suppress(EOFError):
        pipe.send(relay.endpoint)
        pipe.recv()
