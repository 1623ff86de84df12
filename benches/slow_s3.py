"""A read-only S3 server on loopback that delays each request, and counts them.

The usual stand-ins read or hash a whole object for each range, which would be all that is measured.
"""

import os
import threading
import time
from bisect import bisect_left, bisect_right
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

KEYS_IN_A_LISTING = 1000


class SlowS3(ThreadingHTTPServer):
    """Every bucket has the same keys. Many of them may stand for one file."""

    request_queue_size = 1024

    def __init__(self, delay: float) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.delay = delay
        self.files: dict[str, tuple[Path, int]] = {}
        self.keys: list[str] = []
        # When each request came, its key, and the bytes of its answer.
        self.log: list[tuple[float, str, int]] = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def publish(self, files: dict[str, Path]) -> None:
        # Read once, or the first query would also wait for the server's disk.
        sizes = {path: len(path.read_bytes()) for path in set(files.values())}
        self.files |= {key: (path, sizes[path]) for key, path in files.items()}
        self.keys = sorted(self.files)

    def publish_folder(self, folder: Path) -> None:
        files = [path for path in folder.rglob("*") if path.is_file()]
        self.publish({str(path.relative_to(folder.parent)): path for path in files})

    def env(self) -> dict[str, str]:
        return {
            "PATH": os.environ["PATH"],
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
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
        if query := dict(parse_qsl(url.query)):
            body = self.listing(query)
            self.start(200, "", len(body), {})
            self.wfile.write(body)
            return
        key = unquote(url.path).split("/", 2)[2]
        if key not in self.server.files:
            return self.start(404, key, 0, {})
        path, size = self.server.files[key]
        first, last = map(int, self.headers.get("Range", f"0-{size - 1}").removeprefix("bytes=").split("-"))
        headers = {
            "Content-Range": f"bytes {first}-{last}/{size}",
            "Last-Modified": formatdate(0, usegmt=True),
            "ETag": '"0"',
        }
        self.start(206 if "Range" in self.headers else 200, key, last + 1 - first, headers)
        if self.command == "GET":
            with path.open("rb") as file:
                self.connection.sendfile(file, first, last + 1 - first)

    do_HEAD = do_GET

    def listing(self, query: dict[str, str]) -> bytes:
        keys, prefix = self.server.keys, query.get("prefix", "")
        after = query.get("continuation-token", query.get("start-after", ""))
        start = max(bisect_left(keys, prefix), bisect_right(keys, after))
        page = list(takewhile(lambda key: key.startswith(prefix), keys[start : start + KEYS_IN_A_LISTING]))
        entries = [
            f"<Contents><Key>{key}</Key><LastModified>1970-01-01T00:00:00Z</LastModified>"
            f'<Size>{self.server.files[key][1]}</Size><ETag>"0"</ETag></Contents>'
            for key in page
        ]
        if len(page) == KEYS_IN_A_LISTING:
            entries.append(f"<NextContinuationToken>{page[-1]}</NextContinuationToken>")
        return f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode()

    def start(self, status: int, key: str, length: int, headers: dict[str, str]) -> None:
        self.server.log.append((time.time(), key, length))
        time.sleep(self.server.delay)
        self.send_response_only(status)
        for name, value in {"Content-Length": str(length), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
