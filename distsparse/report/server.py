"""The web server of --serve. Its threads only read the run's files, so a slow browser cannot delay the run."""

import contextlib
import socketserver
import threading
import time
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

import msgspec

from distsparse.base.errors import InputError
from distsparse.network.address import LOOPBACK, Address
from distsparse.report import prometheus
from distsparse.report.folder import Folder
from distsparse.report.page import render_page, render_waiting_page

_PAGE_SECONDS = 0.5  # However many browsers ask, the page is built no more often than this.
_WATCHED_SECONDS = 3.0  # If the page was built this recently, a browser is probably showing it.
_LINGER_SECONDS = 2.0  # The server then stays up this long after the run, so that the browser gets the result.


@contextlib.contextmanager
def serving(address: Address, folder: Folder) -> Iterator[str]:
    """Serve the report, the record and the Prometheus metrics from a background thread, and yield the page's URL."""
    try:
        server = _Server(address, folder)
    except OSError as error:
        raise InputError(f"--serve cannot listen on {address}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            host = LOOPBACK if address.is_everywhere else address.host
            yield f"http://{Address(host, server.server_address[1])}/"
        finally:
            if time.monotonic() - server.built_at < _WATCHED_SECONDS:
                time.sleep(_LINGER_SECONDS)
            server.shutdown()


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: Address, folder: Folder) -> None:
        self.address_family = address.family
        super().__init__((address.resolved().host, address.port), _Handler)
        self._folder, self._page_lock = folder, threading.Lock()
        self._page, self.built_at = b"", -_WATCHED_SECONDS

    def page(self) -> bytes:
        with self._page_lock:
            if time.monotonic() - self.built_at > _PAGE_SECONDS:
                page = render_page(self._folder, live=True) if self._folder.is_open else render_waiting_page()
                self._page, self.built_at = page.encode(), time.monotonic()
            return self._page

    def metrics(self) -> bytes:
        return prometheus.exposition(self._folder.read_record() if self._folder.is_open else None)

    def estimate(self) -> bytes | None:
        """Return the record with its ages as of now, or None until the run has begun."""
        return msgspec.json.encode(self._folder.read_record()) + b"\n" if self._folder.is_open else None


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # The browser has gone away.
            super().handle()

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        try:
            if path == "/metrics":
                self._answer(self.server.metrics(), prometheus.CONTENT_TYPE)
            elif path == "/estimate.json":
                if (estimate := self.server.estimate()) is None:
                    self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The run has not begun")
                else:
                    self._answer(estimate, "application/json")
            elif path in ("/", "/report.html"):
                self._answer(self.server.page(), "text/html; charset=utf-8")
            else:
                self.send_error(HTTPStatus.NOT_FOUND)
        except InputError:
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The run's files cannot be read")

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """Log no requests: they would be mixed into the run's own output."""

    def _answer(self, body: bytes, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)
