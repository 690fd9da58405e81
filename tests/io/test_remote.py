"""Inputs by URL, from servers on loopback."""

import io
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from srff_dask.errors import SrffError
from srff_dask.io.locations import Location
from tests.io.formats import SUFFIXES, save
from tests.io.reading import opened, read, values
from tests.support import normal_rows

X = normal_rows(30, 3)


class WholeFiles(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class Ranges(WholeFiles):
    def send_head(self):
        path = Path(self.translate_path(self.path))
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if not (wanted and path.is_file()):
            return super().send_head()
        content, start = path.read_bytes(), int(wanted[1])
        part = content[start : int(wanted[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)


@contextmanager
def serving(folder, handler=Ranges):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("handler", [Ranges, WholeFiles])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_http(tmp_path, small_blocks, handler, suffix):
    save(tmp_path / f"data.{suffix}", X)
    with serving(tmp_path, handler) as url:
        assert np.array_equal(read(f"{url}/data.{suffix}"), X)


def test_an_http_folder_and_glob(tmp_path):
    save(tmp_path / "parts" / "10.csv", X[10:])
    save(tmp_path / "parts" / "9.csv", X[:10])
    with serving(tmp_path) as url:
        assert np.array_equal(read(f"{url}/parts/"), X)
        assert np.array_equal(read(f"{url}/parts/*.csv"), X)


def test_a_large_file_needs_range_requests(tmp_path, monkeypatch):
    monkeypatch.setattr("srff_dask.io.stored_file._LARGEST_WITHOUT_RANGES", 100)
    save(tmp_path / "data.npy", X)
    with serving(tmp_path, WholeFiles) as url, pytest.raises(SrffError, match="range requests"):
        opened(f"{url}/data.npy")
    with serving(tmp_path) as url:
        assert np.array_equal(read(f"{url}/data.npy"), X)


def test_http_errors_hold_no_credentials(tmp_path, saved, small_blocks):
    path = saved("a,b\n" + "1,2\n" * 100 + "1,x\n")
    with serving(tmp_path) as url:
        url = url.replace("//", "//me:hunter2@") + "/data.csv?signature=hunter2"
        rows = opened(url)
        with pytest.raises(SrffError, match=r"data\.csv, line 102, column 'b'") as bad_cell:
            values(rows)
        path.unlink()
        with pytest.raises(SrffError, match=r"cannot read .*data\.csv") as gone:
            values(rows)
        with pytest.raises(SrffError, match="does not exist") as absent:
            opened(url)
    assert "hunter2" not in f"{bad_cell.value}{gone.value}{absent.value}"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_s3(tmp_path, bucket, suffix):
    url, options = bucket
    save(tmp_path / f"10.{suffix}", X[10:])
    save(tmp_path / f"9.{suffix}", X[:10])
    filesystem, root = Location.parse(url, options).filesystem()
    for path in tmp_path.rglob("*"):
        if path.is_file():
            filesystem.pipe(f"{root}/parts/{path.relative_to(tmp_path)}", path.read_bytes())
    assert np.array_equal(read(f"{url}/parts", storage_options=options), X)
    assert np.array_equal(read(f"{url}/parts/1*.{suffix}", storage_options=options), X[10:])


def test_an_s3_object_that_is_replaced_or_missing(bucket):
    url, options = bucket
    filesystem, root = Location.parse(url, options).filesystem()
    filesystem.pipe(f"{root}/a.csv", b"a,b\n1,2\n")
    rows = opened(f"{url}/a.csv", storage_options=options)
    filesystem.pipe(f"{root}/a.csv", b"a,b\n3,4\n")
    with pytest.raises(SrffError, match="changed while"):
        values(rows)
    with pytest.raises(SrffError, match=r"b\.csv does not exist"):
        opened(f"{url}/b.csv", storage_options=options)
