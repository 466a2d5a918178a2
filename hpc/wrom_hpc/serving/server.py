"""Serve a `UMBridgeModel` over HTTP, with limits on what one client can take."""

import json
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from wrom.errors import InputError
from wrom_hpc.serving.protocol import RefusedError, Reply, UMBridgeModel

_LARGEST_REQUEST = 100_000  # bytes; 200 parameters take 5,000
_SILENCE, _DRAINING = 60, 2  # seconds
_WARNING_HEADER = "Wrom-Warning"


class Server(ThreadingTCPServer):
    """A `Server` listens for HTTP. Unlike `http.server`'s, it looks up no host name."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 1024

    def __init__(self, service: UMBridgeModel, host: str, port: int) -> None:
        self.service, self.warned = service, False
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, OverflowError, TypeError) as error:
            raise InputError(f"cannot listen on {host}, port {port}: {error}") from None

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # An OSError means that the client has gone.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """A `_Handler` passes one connection's requests to the service, and sends its replies."""

    server: Server
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", _SILENCE, True

    def do_GET(self) -> None:
        self._reply(lambda: self.server.service.get(self.path))

    def do_POST(self) -> None:
        self._reply(lambda: self.server.service.post(self.path, self._request()))

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, since a Markov chain makes millions of requests."""

    def _request(self) -> object:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or len(length) > 20 or "Transfer-Encoding" in self.headers:
            message = "the request needs a Content-Length"
            raise RefusedError("InvalidInput", message, HTTPStatus.LENGTH_REQUIRED)
        if int(length) > _LARGEST_REQUEST:
            message = f"the request has {int(length):,} bytes; the limit is {_LARGEST_REQUEST:,}"
            raise RefusedError("InvalidInput", message, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        try:
            return json.loads(self.rfile.read(int(length)))
        except (ValueError, RecursionError) as error:
            raise RefusedError("InvalidInput", f"the request is not JSON: {error}") from None

    def _reply(self, answer: Callable[[], Reply]) -> None:
        try:
            status, reply = HTTPStatus.OK, answer()
        except RefusedError as refusal:
            status, reply = refusal.status, refusal.reply
        if reply.warning and not self.server.warned:
            self.server.warned = True
            more = f"further ones are only in the replies' {_WARNING_HEADER} header"
            print(f"wrom: warning: {reply.warning}; {more}", file=sys.stderr)
        unread = status in (HTTPStatus.LENGTH_REQUIRED, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        body = json.dumps(reply.body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if reply.warning:  # A header is one line of ASCII, and a parameter may be named μ.
            self.send_header(_WARNING_HEADER, reply.warning.encode("unicode_escape").decode())
        if unread:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)
        if unread:
            self._drain()

    def _drain(self) -> None:
        """Discard unread data, or closing would reset the connection and lose the reply."""
        end = time.monotonic() + _DRAINING
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_WR)
            self.connection.settimeout(_DRAINING)
            while time.monotonic() < end and self.connection.recv(1 << 16):
                pass
