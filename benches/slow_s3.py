"""A read-only S3 server on loopback that delays each request, and counts them.

The usual stand-ins read or hash a whole object for each range, which would be all that is measured.
"""

import os
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

KEYS_IN_A_LISTING = 1000


class SlowS3(ThreadingHTTPServer):
    """Serves a folder as every bucket."""

    request_queue_size = 1024

    def __init__(self, folder: Path, delay: float) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.delay = folder, delay
        # When each request came, and the bytes of its answer.
        self.log: list[tuple[float, int]] = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def env(self) -> dict[str, str]:
        return {
            "PATH": os.environ["PATH"],
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": "bench",
            "AWS_SECRET_ACCESS_KEY": "bench",
            "AWS_REGION": "us-east-1",
        }

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A query that has its answer hangs up on the reads that it no longer needs."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: SlowS3

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if query := parse_qs(url.query):
            body = self.listing(query.get("prefix", [""])[0], int(query.get("continuation-token", ["0"])[0]))
            self.start(200, len(body), {})
            self.wfile.write(body)
            return
        path = self.server.folder / unquote(url.path).split("/", 2)[2]
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        headers = {
            "Content-Range": f"bytes {first}-{last}/{path.stat().st_size}",
            "Last-Modified": formatdate(0, usegmt=True),
            "ETag": '"0"',
        }
        self.start(206, last + 1 - first, headers)
        with path.open("rb") as file:
            self.connection.sendfile(file, first, last + 1 - first)

    def listing(self, prefix: str, start: int) -> bytes:
        names, end = sorted(os.listdir(self.server.folder / prefix)), start + KEYS_IN_A_LISTING
        entries = [
            f"<Contents><Key>{prefix}{name}</Key><LastModified>1970-01-01T00:00:00Z</LastModified>"
            f'<Size>{(self.server.folder / prefix / name).stat().st_size}</Size><ETag>"0"</ETag></Contents>'
            for name in names[start:end]
        ]
        more = f"<NextContinuationToken>{end}</NextContinuationToken>" if end < len(names) else ""
        return f"<ListBucketResult>{''.join(entries)}{more}</ListBucketResult>".encode()

    def start(self, status: int, length: int, headers: dict[str, str]) -> None:
        self.server.log.append((time.time(), length))
        time.sleep(self.server.delay)
        self.send_response_only(status)
        for name, value in {"Content-Length": str(length), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
