"""Serves a folder on loopback, in a process of its own because rasterio can hold the GIL.

The first part of a path picks the manner: /ranges/, /whole/ (no ranges) or /cut/ (breaks off).
It prints its port, and notes each request in the folder's `requests.log`.
"""

import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

FOLDER = Path(sys.argv[1])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        manner, _, name = unquote(self.path.partition("?")[0][1:]).partition("/")
        if not (FOLDER / name).is_file():
            return self.send_error(404)
        body = (FOLDER / name).read_bytes()
        wanted = manner == "ranges" and re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        self.send_response(206 if wanted else 200)
        if wanted:
            first, last = int(wanted[1]), min(int(wanted[2]), len(body) - 1)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(body)}")
            body = body[first : last + 1]
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if manner == "cut" else body)

    do_HEAD = do_GET

    def log_message(self, *_):
        with (FOLDER / "requests.log").open("a") as log:
            print(self.path, file=log)


with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
    server.handle_error = lambda *_: None
    print(server.server_port, flush=True)
    server.serve_forever()
