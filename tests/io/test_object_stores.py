"""Inputs on object stores: how many requests they take, what changes under them, and children."""

import io
import multiprocessing
import pickle

import deltalake
import numpy as np
import pandas as pd
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.registry import _registry
from fsspec.utils import infer_storage_options

import srff_dask as srff
from srff_dask.dataset.rows import as_rows
from srff_dask.io.formats.delta import _settings
from srff_dask.io.input import Input
from srff_dask.io.listing import Listing
from srff_dask.io.locations import Location
from tests.io.formats import SUFFIXES, save
from tests.io.reading import opened, read, taking, values
from tests.support import normal_rows

X = normal_rows(60, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))
RULE = srff.make_rule(3, 16, sigma=2.0)


def upload(folder, url, options=None):
    filesystem, root = Location.parse(url, options).filesystem()
    files = (path for path in folder.rglob("*") if path.is_file())
    filesystem.pipe({f"{root}/{p.relative_to(folder).as_posix()}": p.read_bytes() for p in files})


def upload_days(url, options, n_days):
    filesystem, root = Location.parse(url, options).filesystem()
    days = {day: FRAME[day : day + 1].assign(id=day, label="x") for day in range(n_days)}
    filesystem.pipe({f"{root}/in/dt={d}/0.parquet": days[d].to_parquet() for d in days})
    return srff.open_input(f"{url}/in", drop=["dt"], storage_options=options)


@pytest.mark.filterwarnings("ignore:files are read in natural order")
def test_opening_takes_one_request_a_file_side_by_side(bucket, relay):
    days = upload_days(*bucket, 12)
    relay.requests.clear()
    listing = days.list_files()
    assert not any(request.path.endswith(".parquet") for request in relay.requests)
    assert len(relay.requests) <= 4
    relay.requests.clear()
    relay.delay = 0.03
    source = Input(days.location, days.options, listing).open()
    assert len(relay.requests) == source.n_rows == 12 and relay.most_at_once > 4


def test_one_noted_file_is_read_without_a_listing(bucket, relay):
    days = upload_days(*bucket, 6)
    listing = days.list_files()
    noted = Listing.from_json(listing.to_json(), listing.base)
    relay.requests.clear()
    rows = as_rows(days.only(noted.files[4:5]).open(also=["dt"]), encoding=taking("c", "dt"))
    assert values(rows).tolist() == [[X[4, 2], 4]]
    assert [request.method for request in relay.requests] == ["GET", "GET", "HEAD"]


@pytest.mark.parametrize("pattern", ["", "/dt=[0-9]*", "/dt=*/0*.parquet", "/**/*.parquet"])
def test_every_listing_suits_a_directory_bucket(bucket, relay, pattern):
    url, options = bucket
    upload_days(url, options, 6)
    relay.requests.clear()
    files = srff.open_input(f"{url}/in{pattern}", storage_options=options).list_files().files
    assert [file.name for file in files] == [f"dt={day}/0.parquet" for day in range(6)]
    prefixes = [request.query["prefix"] for request in relay.requests if "prefix" in request.query]
    assert prefixes and all(prefix.endswith("/") for prefix in prefixes)


@pytest.mark.parametrize("open_it", [str, lambda url: zarr.open_array(url, mode="r")])
def test_rows_added_to_a_zarr_input_are_not_read_as_zeros(bucket, tmp_path, open_it):
    url, options = bucket
    array = zarr.create_array(tmp_path / "x", data=X[:20], chunks=(10, 3), zarr_format=2)
    for n_rows in 20, 60:
        array.append(X[array.shape[0] : n_rows])
        upload(tmp_path / "x", f"{url}/x.zarr", options)
        assert np.array_equal(values(as_rows(open_it(f"{url}/x.zarr"))), X[:n_rows])


def send_rows(opened_inputs, results):
    results.put([values(rows) for rows in opened_inputs])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_child_reads_what_its_parent_opened(bucket, tmp_path, small_blocks, start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip("this system cannot fork")
    url, options = bucket
    paths = [save(tmp_path / f"x.{suffix}", X) for suffix in ("parquet", "csv", "zarr")]
    FRAME.to_csv(tmp_path / "x.csv.bz2", index=False)
    upload(tmp_path, url, options)
    places = [*paths, tmp_path / "x.csv.bz2", f"{url}/x.parquet", f"{url}/x.zarr"]
    inputs = [as_rows(place) for place in places]
    assert all(np.array_equal(values(rows), X) for rows in inputs)
    context = multiprocessing.get_context(start)
    results = context.Queue()
    child = context.Process(target=send_rows, args=(inputs, results), daemon=True)
    child.start()
    found = results.get(timeout=90)
    assert len(found) == len(places) and all(np.array_equal(rows, X) for rows in found)


def test_an_input_is_pickled_without_what_it_has_parsed(tmp_path):
    table = srff.open_input(save(tmp_path / "x.csv", X))
    size = len(pickle.dumps(table))
    values(as_rows(table))
    assert len(pickle.dumps(table)) == size
    assert np.array_equal(values(as_rows(pickle.loads(pickle.dumps(table)))), X)


class Blobs(MemoryFileSystem):
    """Takes its account from the address, and calls a version `etag`, as adlfs does."""

    protocol, cachable = "abfss", False

    def __init__(self, account_name, **options):
        super().__init__(**options)

    @classmethod
    def _strip_protocol(cls, path):
        parts = infer_storage_options(path) if "://" in path else {"username": "", "path": path}
        return (parts["username"] + parts["path"]).strip("/")

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"account_name": infer_storage_options(url)["host"].partition(".")[0]}

    def info(self, path, **options):
        found = {k: v for k, v in super().info(path, **options).items() if k != "created"}
        content = self.store.get(self._strip_protocol(path), io.BytesIO()).getvalue()
        return found | {"etag": f'"{hash(content)}"'}


AZURE = "abfss://data@account.dfs.core.windows.net"


@pytest.fixture
def azure(monkeypatch):
    monkeypatch.setitem(_registry, "abfss", Blobs)
    monkeypatch.setattr(Blobs, "store", {})
    monkeypatch.setattr(Blobs, "pseudo_dirs", [""])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_azure_address_keeps_its_container_and_account(azure, tmp_path, suffix):
    save(tmp_path / f"1.{suffix}", X[:10])
    save(tmp_path / f"2.{suffix}", X[10:])
    upload(tmp_path, f"{AZURE}/in")
    assert np.array_equal(read(f"{AZURE}/in"), X)
    assert np.array_equal(read(f"{AZURE}/in/2.{suffix}"), X[10:])
    listing = srff.open_input(f"{AZURE}/in/*").list_files()
    assert [str(listing.base), str(listing.files[0])] == [f"{AZURE}/in", f"{AZURE}/in/1.{suffix}"]


def test_a_replaced_blob_is_noticed(azure, tmp_path):
    upload(save(tmp_path / "x.npy", X).parent, AZURE)
    rows, (before,) = opened(f"{AZURE}/x.npy"), Input(Location(f"{AZURE}/x.npy")).list_files().files
    upload(save(tmp_path / "x.npy", X + 1).parent, AZURE)
    assert srff.open_input(f"{AZURE}/x.npy").list_files().files[0].version != before.version
    with pytest.raises(srff.SrffError, match="changed while"):
        values(rows)


def test_delta_signs_its_requests_with_the_azure_options(bucket, relay):
    """The relay stands in for the service, which deltalake reaches by its own client."""
    endpoint = bucket[1]["endpoint_url"]
    text = f"AccountName=me;AccountKey=ZHVtbXk=;BlobEndpoint={endpoint}/me"
    settings = _settings(Location("az://data/lake", {"connection_string": text}))
    with pytest.raises((OSError, deltalake.exceptions.DeltaError)):
        deltalake.DeltaTable("az://data/lake", storage_options=settings | {"max_retries": "0"})
    request = relay.requests[-1]
    assert request.path.startswith("/me/data") and "SharedKey me:" in str(request.headers)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"token": "anon"}, {"google_skip_signature": "true"}),
        ({"token": {"a": 1}, "project": "p"}, {"google_service_account_key": '{"a": 1}'}),
        ({"google_service_account": "key.json"}, {"google_service_account": "key.json"}),
    ],
)
def test_delta_gets_the_options_of_google_cloud(options, settings):
    assert _settings(Location("gs://bucket/lake", options)) == settings
