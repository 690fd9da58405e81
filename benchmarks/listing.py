"""CPU time to list a store's chunks in S3, from a loopback server that makes the pages up."""

import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

from benchmarks.measure import best_seconds
from srff_dask.io.locations import Location
from srff_dask.store.folder import open_folder

PAGE_KEYS = 1000


class Pages(BaseHTTPRequestHandler):
    """The store called N has N chunks."""

    def do_GET(self):
        query = {name: value for name, (value,) in parse_qs(urlsplit(self.path).query).items()}
        prefix, first = query["prefix"], int(query.get("continuation-token", 0))
        count, stop = int(prefix.partition("/")[0]), first + PAGE_KEYS
        items = "".join(
            f"<Contents><Key>{prefix}{index}/0</Key><Size>9</Size></Contents>"
            for index in range(first, min(stop, count))
        )
        self.send_response(200)
        self.end_headers()
        self.wfile.write(
            f"<ListBucketResult><IsTruncated>{str(stop < count).lower()}</IsTruncated>{items}"
            f"<NextContinuationToken>{stop}</NextContinuationToken></ListBucketResult>".encode()
        )

    def log_message(self, *_):
        pass


def listing(quick):
    with HTTPServer(("127.0.0.1", 0), Pages) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        options = {"key": "dummy-key", "secret": "dummy-secret"}
        options["endpoint_url"] = f"http://127.0.0.1:{server.server_port}"

        def list_chunks(count):
            folder = open_folder(Location.parse(f"s3://bucket/{count}", options))
            assert len(dict(folder.files("features/c"))) == count

        few, many = (
            best_seconds(lambda count=count: list_chunks(count), clock=time.process_time)
            for count in ((200, 2000) if quick else (6000, 60_000))
        )
        server.shutdown()
    yield "Ten times the chunks, listing in S3", f"{many / few:.1f}× the time ({many:.1f} s)", "11×"
