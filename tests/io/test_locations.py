import os
from pathlib import Path

import pytest

from srff_dask import SrffError
from srff_dask.io.locations import Location, redact


def test_every_spelling_of_a_local_path_is_one_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    spellings = "z [1]", "./z [1]/", Path("a/../z [1]"), "~/z [1]", f"file://{tmp_path}/z [1]"
    assert {Location.parse(s) for s in spellings} == {Location(str(tmp_path / "z [1]"))}


def test_a_file_address_is_decoded_unless_its_file_is_named_so(tmp_path):
    spaced = tmp_path / "my größe" / "z 50%"
    for url in spaced.as_uri(), spaced.as_uri().replace("file://", "file://localhost"):
        assert Location.parse(url) == Location(str(spaced))
    (tmp_path / "a%20b").mkdir()
    assert Location.parse(f"file://{tmp_path}/a%20b/z") == Location(str(tmp_path / "a%20b/z"))
    assert Location.parse(tmp_path / "c%20d") == Location(str(tmp_path / "c%20d"))


def test_containment_on_a_volume_that_ignores_letter_case(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "other").mkdir()
    stat = os.stat
    monkeypatch.setattr(os, "stat", lambda path, **k: stat(str(path).replace("DATA", "data"), **k))
    data = Location.parse(tmp_path / "data")
    assert data.contains(Location.parse(tmp_path / "DATA/new/z"))
    assert Location.parse(tmp_path / "DATA").contains(data)
    assert not data.contains(Location.parse(tmp_path / "other/z"))


def test_a_url_is_never_taken_for_a_folder():
    place = Location.parse("s3://bucket/z.zarr/")
    assert (place.address, place.protocol, place.is_local) == ("s3://bucket/z.zarr", "s3", False)
    with pytest.raises(SrffError, match="lost a slash"):
        Location.parse(Path("s3://bucket/z.zarr"))


@pytest.mark.parametrize("place", ["", None, 3, "file://"])
def test_what_is_no_path_is_refused(place):
    with pytest.raises(SrffError, match="expected a path"):
        Location.parse(place)


@pytest.mark.parametrize("url", ["zip://t.csv::t.zip", "tar://t.csv", "dir://z"])
def test_a_protocol_that_wraps_another_address_is_refused_by_name(url):
    with pytest.raises(SrffError, match=f"^{url[:6]} wraps another address"):
        Location.parse(url)


def test_other_spellings_of_a_file_address(tmp_path):
    for protocol in "local", "FILE":
        assert Location.parse(f"{protocol}://{tmp_path}/z") == Location(str(tmp_path / "z"))


def test_an_unknown_protocol_is_named():
    with pytest.raises(SrffError, match="cannot open nonesuch://a"):
        Location.parse("nonesuch://a").filesystem()


def test_containment_follows_links_and_whole_names(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "data")
    data = Location.parse(tmp_path / "data")
    assert data.contains(data) and data.contains(Location.parse(tmp_path / "link" / "z"))
    assert not data.contains(Location.parse(tmp_path / "data2"))
    assert not data.contains(Location.parse(tmp_path))
    assert Location.parse("s3://b/a").contains(Location.parse("s3://b/a/z"))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:hunter2@host/x.npy", "https://host/x.npy"),
        ("s3://id:with/slash@bucket/x", "s3://bucket/x"),
        ("https://host/x.npy?Signature=abc&Expires=1", "https://host/x.npy"),
        ("https://host:8080/a@b/x.npy", "https://host:8080/a@b/x.npy"),
        ("s3://bucket/part-?.csv", "s3://bucket/part-?.csv"),
    ],
)
def test_credentials_in_a_url_are_used_but_not_shown(url, shown):
    place = Location.parse(url, {"secret": "option-secret"})
    assert (place.address, str(place), repr(place)) == (url, shown, f"Location({shown!r})")


def test_secret_options_and_variables_are_blanked(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "made-up-token")
    options = {"client_kwargs": {"aws_secret_access_key": "made-up-key", "region": "eu-west-1"}}
    assert redact("made-up-key made-up-token eu-west-1", options) == "*** *** eu-west-1"
