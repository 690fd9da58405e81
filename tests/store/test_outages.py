"""A store in S3 through outages, stalls and the quirks of servers. `make s3-test` has long ones."""

import multiprocessing
import pickle
import threading
import time

import dask
import pytest

import srff_dask as srff
from srff_dask.io.locations import Location
from srff_dask.store import folder as folders
from srff_dask.store import locking
from srff_dask.store.folder import open_folder
from srff_dask.store.locking import locked


@pytest.fixture
def folder(bucket, relay):
    folder = open_folder(Location.parse(f"{bucket[0]}/z", bucket[1]))
    folder.write("a", [b"old"])
    relay.requests.clear()
    return folder


@pytest.fixture
def answer_with(monkeypatch):
    """Let a function answer some requests in the server's place, with a status and a body."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Server

    serve = Server.__call__

    def install(hook):
        def application(self, request, respond):
            if not (answer := hook(request)):
                return serve(self, request, respond)
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(answer[0], [("Content-Type", "application/xml")])
            return [answer[1].encode()]

        monkeypatch.setattr(Server, "__call__", application)

    return install


@pytest.mark.parametrize("kind", ["reset", "503"])
def test_a_request_is_repeated_until_the_outage_ends(folder, relay, kind):
    relay.cut(kind)
    threading.Timer(0.5, relay.restore).start()
    folder.write("a", [b"new"])
    assert folder.read("a") == b"new"


def test_a_longer_outage_is_an_error_that_names_the_setting(folder, relay):
    with dask.config.set({"srff.outage-timeout": "300ms"}):
        on_a_worker = pickle.loads(pickle.dumps(folder))
    relay.cut()
    with pytest.raises(srff.SrffError, match=r"cannot reach s3://.*/z: .*srff\.outage-timeout"):
        on_a_worker.read("a")


def test_a_bad_setting_is_named_before_any_outage(bucket):
    refused = pytest.raises(srff.SrffError, match=r"srff\.outage-timeout must be a duration")
    with dask.config.set({"srff.outage-timeout": "long"}), refused:
        srff.featurize([[0.0]], srff.make_rule(1, 2), f"{bucket[0]}/z", storage_options=bucket[1])


def test_a_refusal_is_not_repeated(folder, relay, answer_with):
    answer_with(lambda _: ("403 Forbidden", "<Error><Code>AccessDenied</Code></Error>"))
    with pytest.raises(srff.SrffError, match="cannot write to"):
        folder.write("a", [b"new"])
    assert len(relay.requests) == 1


@pytest.mark.parametrize("is_chunk", [False, True])
def test_an_upload_that_stalls_is_sent_again(folder, relay, monkeypatch, is_chunk):
    monkeypatch.setattr(folders, "_STALLED_SECONDS", 0.3)
    is_done = threading.Event()
    relay.on_request = lambda _: len(relay.requests) > 1 or is_done.wait(60)
    with folder.writing_behind(2**25) as behind:  # This is more than the sockets can hold.
        (behind if is_chunk else folder).write("large", [bytes(2**25)])
    is_done.set()
    assert not any("transfer-encoding" in request.headers for request in relay.requests)
    assert dict(folder.files())["large"] == 2**25


def test_a_stalled_heartbeat_is_not_waited_for(folder, relay, monkeypatch):
    monkeypatch.setattr(folders, "_PROMPT_SECONDS", 0.3)
    monkeypatch.setattr(locking, "_BEAT_SECONDS", 0.05)
    has_stalled, has_beaten = threading.Event(), threading.Event()

    def stall_one(request):
        if has_stalled.is_set():
            has_beaten.set()
        has_stalled.set()
        has_beaten.wait(60)

    with locked(folder):
        relay.on_request = stall_one
        assert has_beaten.wait(10)


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_holder_that_was_cut_off_goes_on_only_if_nobody_took_its_place(
    folder, relay, s3_endpoint, monkeypatch, is_replaced
):
    for name, seconds in ("BEAT", 600), ("TRUSTED", 0.5), ("SILENCE", 0.6), ("TOKEN_CHECK", 0.1):
        monkeypatch.setattr(locking, f"_{name}_SECONDS", seconds)
    options = {**folder.place.storage_options, "endpoint_url": s3_endpoint}
    direct = open_folder(Location.parse(folder.place.address, options))
    with locked(folder) as guarded:
        heartbeat = guarded.guard.key, direct.read(guarded.guard.key)
        relay.cut()
        if is_replaced:
            with locked(direct):
                pass
            direct.write(heartbeat[0], [heartbeat[1]])  # The broken link delivers one late.
        threading.Timer(0.6, relay.restore).start()
        if is_replaced:
            with pytest.raises(srff.SrffError, match="lost its hold"):
                guarded.write("a", [b"new"])
        else:
            guarded.write("a", [b"new"])
            assert direct.read(heartbeat[0]) != heartbeat[1]
    assert dict(direct.files()).keys() == {"a"}
    assert direct.read("a") == (b"old" if is_replaced else b"new")


def test_a_record_follows_its_files_and_is_left_out_if_one_fails(folder, relay, answer_with):
    def hook(request):
        if request["PATH_INFO"].endswith("/slow"):
            time.sleep(0.2)
            seen.extend(r.path.rpartition("/")[2] for r in relay.requests)
        return request["PATH_INFO"].endswith("/bad") and ("403 Forbidden", "<Error></Error>")

    seen = []
    answer_with(hook)
    with folder.writing_behind(1) as behind:
        for name in "slow", "quick":
            behind.write(name, [b"1"])
            behind.touch(f"{name}.record")
    assert "slow.record" not in seen and folder.read("slow.record") == b""
    with pytest.raises(srff.SrffError, match="cannot write"), folder.writing_behind(1) as behind:
        behind.write("bad", [b"1"])
        behind.touch("bad.record")
    assert folder.read("bad.record") is None


@pytest.mark.parametrize("has_conditions", [True, False])
def test_a_chunk_replaces_one_that_exists(folder, answer_with, has_conditions):
    if not has_conditions:
        refusal = "501 Not Implemented", "<Error><Code>NotImplemented</Code></Error>"
        answer_with(lambda request: "HTTP_IF_NONE_MATCH" in request and refusal)
    with folder.writing_behind(1) as behind:
        behind.write("a", [b"new"])
    assert folder.read("a") == b"new"


def test_a_bulk_delete_has_content_md5_and_repeats_keys_that_s3_asks_to(folder, relay, answer_with):
    body = "<DeleteResult><Error><Key>z/a</Key><Code>InternalError</Code></Error></DeleteResult>"
    answers = [("200 OK", body)]
    answer_with(lambda _: answers and answers.pop())
    folder.delete(["a", "b"])
    assert ["content-md5" in request.headers for request in relay.requests] == [True, True]
    assert not list(folder.files())


def test_ranges_names_and_subfolders_agree_with_a_disk(folder, tmp_path):
    (tmp_path / "ledger").mkdir()
    memory = open_folder(Location.parse(f"memory://{tmp_path.name}"))
    for kind in folder, memory, open_folder(Location.parse(tmp_path)):
        kind.subfolder("p/q").write_many({"r/s": b"0123456789", "t": b""})
        assert kind.read("p/q/r/s", 2, 5) == b"234" and kind.read("p/q/r/s", 8) == b"89"
        assert kind.read("p/q/r/s", 20, 30) == kind.read("p/q/t", 0, 1) == b""
        assert kind.read_many(["p/q/t", "p/q/u"]) == [b"", None]
        assert (kind.names("p"), kind.names("p/q"), kind.names("none")) == (["q"], ["r", "t"], [])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_folder_that_was_used_works_in_a_child(folder, method):
    context = multiprocessing.get_context(method)
    child = context.Process(target=folder.write, args=("b", [b"child"]), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0 and folder.read("b") == b"child"
