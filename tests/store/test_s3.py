import json
import traceback

import dask.array as da
import numpy as np
import pytest
import s3fs

import srff_dask as srff
from srff_dask.io.locations import Location
from srff_dask.store.folder import open_folder
from tests.support import contents, dense_features, invoke, normal_rows, plain_features

RULE = srff.make_rule(3, 16)
X = normal_rows(30, 3)


def objects(url, options):
    files = s3fs.S3FileSystem(**options, use_listings_cache=False)
    root = url.removeprefix("s3://")
    return {path[len(root) + 1 :]: files.cat_file(path) for path in files.find(root)}


def test_a_store_in_s3_resumes_and_appends_to_the_same_bytes(bucket, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url, options = f"{bucket[0]}/some/z.zarr", bucket[1]
    bad = X[:22].copy()
    bad[21, 0] = np.nan
    with pytest.raises(srff.SrffError, match="row 21"):
        srff.featurize(da.from_array(bad), RULE, url, storage_options=options, chunk_rows=4)
    with pytest.raises(srff.SrffError, match="unfinished"):
        srff.open_features(url, options)
    written = sum(key.startswith("features/c/") for key in objects(url, options))
    assert srff.plan(X[:22], RULE, url, storage_options=options).chunks_to_write == 6 - written
    srff.featurize(X[:22], RULE, url, storage_options=options)
    Z = srff.featurize(X, RULE, url, storage_options=options)
    assert not list(tmp_path.iterdir())
    np.testing.assert_allclose(Z, dense_features(X, RULE), atol=1e-14)
    np.testing.assert_array_equal(plain_features(url, storage_options=options), Z)
    assert srff.load_rule(url, options) == RULE
    srff.featurize(X, RULE, "local", chunk_rows=4)
    assert objects(url, options) == contents("local")


def test_workers_write_to_s3(bucket, client):
    Z = srff.featurize(X, RULE, f"{bucket[0]}/z", storage_options=bucket[1], chunk_rows=8)
    np.testing.assert_allclose(Z.compute(), dense_features(X, RULE), atol=1e-14)


def test_other_objects_are_never_overwritten(bucket):
    url, options = bucket
    s3fs.S3FileSystem(**options).pipe({f"{url}/z/thesis.txt": b"mine", f"{url}/y2/a": b"mine"})
    with pytest.raises(srff.SrffError, match=r"thesis\.txt"):
        srff.featurize(X, RULE, f"{url}/z", storage_options=options, overwrite=True)
    for _ in range(2):
        srff.featurize(X, RULE, f"{url}/y", storage_options=options, overwrite=True, chunk_rows=32)
    assert objects(url, options).items() >= {"z/thesis.txt": b"mine", "y2/a": b"mine"}.items()


def test_a_job_array_from_s3_to_s3_shows_and_stores_no_credentials(bucket, tmp_path):
    url, options = bucket
    np.save(tmp_path / "x.npy", X)
    s3fs.S3FileSystem(**options).put_file(str(tmp_path / "x.npy"), f"{url}/x.npy")
    flags = [f"--storage-option={name}={value}" for name, value in options.items()]
    store = f"{url}/z"
    runs = [
        invoke("init", f"{url}/x.npy", store, "--method=sr-omc", "--chunk-rows=4", *flags),
        invoke("work", store, "--part=1", "--of=2", *flags),
        invoke("finalize", store, *flags),
    ]
    unfinished = objects(store, options)
    runs += [invoke("work", store, "--part=0", "--of=2", *flags)]
    runs += [invoke(command, store, *flags) for command in ("finalize", "verify")]
    runs += [invoke("error", f"{url}/x.npy", store, *flags)]
    assert [status for status, _, _ in runs] == [0, 0, 1, 0, 0, 0, 0]
    everything = repr([runs, unfinished, objects(store, options)])
    assert options["secret"] not in everything and options["key"] not in everything


def test_a_missing_bucket_is_named_without_credentials(bucket):
    options = bucket[1]
    with pytest.raises(srff.SrffError, match="s3://no-such-bucket/z") as caught:
        srff.featurize(X, RULE, "s3://no-such-bucket/z", storage_options=options)
    assert options["secret"] not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("protocol", "name"), [("s3", "r?*[1]"), ("memory", "run[1]"), ("memory", "run*")]
)
def test_a_name_is_never_a_pattern(bucket, protocol, name):
    url, options = bucket[0].replace("s3", protocol, 1), bucket[1] if protocol == "s3" else {}
    neighbour = open_folder(Location.parse(f"{url}/run1", options))
    neighbour.write("features/c/0/0", [b"mine"])
    for rows, overwrite in (X, False), (X[:5], True):
        Z = srff.featurize(
            rows, RULE, f"{url}/{name}", storage_options=options, overwrite=overwrite
        )
    np.testing.assert_allclose(Z, dense_features(X[:5], RULE), atol=1e-14)
    assert neighbour.read("features/c/0/0") == b"mine"


def test_a_refused_delete_is_an_error(bucket):
    name = bucket[0].removeprefix("s3://")
    folder = open_folder(Location.parse(f"{bucket[0]}/z", bucket[1]))
    folder.write("a", [b"1"])
    anyone = {"Principal": "*", "Resource": [f"arn:aws:s3:::{name}", f"arn:aws:s3:::{name}/*"]}
    rights = {"Effect": "Allow", "Action": "s3:*"}, {"Effect": "Deny", "Action": "s3:DeleteObject"}
    policy = {"Version": "2012-10-17", "Statement": [anyone | right for right in rights]}
    s3fs.S3FileSystem(**bucket[1]).call_s3(
        "put_bucket_policy", Bucket=name, Policy=json.dumps(policy)
    )
    with pytest.raises(srff.SrffError, match=r"cannot delete from .* s3:DeleteObject"):
        folder.delete(["a"])


def test_a_listing_of_several_pages(bucket, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    folder = open_folder(Location.parse(f"{bucket[0]}/z", bucket[1]))
    sizes = {f"c/{index} +%20/0": index for index in range(5)}
    for key, size in {**sizes, "c2": 1}.items():
        folder.write(key, [bytes(size)])
    assert dict(folder.files("c")) == sizes
