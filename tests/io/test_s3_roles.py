"""S3 as an organisation sets it up: a profile's keys, and a role that has one prefix."""

import os
import threading
from urllib.parse import parse_qs

import boto3
import deltalake
import numpy as np
import pandas as pd
import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server

import srff_dask as srff
from tests.support import dense_features, normal_rows, run_command

FRAME = pd.DataFrame(normal_rows(40, 3), columns=list("abc"))
QUICK = "--n-features=16", "--effort=none"


@pytest.fixture
def guarded(tmp_path, monkeypatch):
    """The owner's client of a server where the key `member` has `shared/team/` and no more."""
    moto = create_backend_app("s3")

    def guard(request, respond):
        who = request.get("HTTP_AUTHORIZATION", "").partition("Credential=")[2].partition("/")[0]
        prefix = parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
        is_theirs = request["PATH_INFO"].startswith("/shared/team/") or prefix.startswith("team/")
        if who == "owner" or (who == "member" and is_theirs):
            return moto(request, respond)
        respond("403 Forbidden", [])
        return [b"<Error><Code>AccessDenied</Code></Error>"]

    server = make_server("127.0.0.1", 0, guard, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    # deltalake's client would look for a metadata service elsewhere.
    for name in "ENDPOINT_URL", "METADATA_ENDPOINT", "EC2_METADATA_SERVICE_ENDPOINT":
        monkeypatch.setenv(f"AWS_{name}", address)
    (tmp_path / "keys").write_text("[team]\naws_access_key_id=member\naws_secret_access_key=dummy")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.fspath(tmp_path / "keys"))
    keys = {"aws_access_key_id": "owner", "aws_secret_access_key": "dummy"}
    owner = boto3.client("s3", endpoint_url=address, **keys)
    owner.create_bucket(Bucket="shared")
    yield owner
    server.shutdown()


def test_a_profile_with_one_prefix_reads_delta_and_writes_a_model(tmp_path, guarded):
    deltalake.write_deltalake(tmp_path / "lake", FRAME)
    for path in filter(os.path.isfile, (tmp_path / "lake").rglob("*")):
        guarded.upload_file(str(path), "shared", f"team/{path.relative_to(tmp_path)}")
    lake, profile = "s3://shared/team/lake", "--storage-option=profile=team"

    done = run_command("featurize", lake, tmp_path / "z", profile, *QUICK)
    assert done.returncode == 0, done.stderr
    expected = dense_features(FRAME, srff.load_rule(tmp_path / "z"))
    np.testing.assert_allclose(srff.open_features(tmp_path / "z"), expected, atol=1e-6)

    done = run_command("train", lake, "s3://shared/team/m.npz", "--target=c", profile, *QUICK)
    assert done.returncode == 0, done.stderr
    guarded.download_file("shared", "team/m.npz", str(tmp_path / "m.npz"))
    assert srff.load_model(tmp_path / "m.npz").predict(FRAME).shape == (40,)
