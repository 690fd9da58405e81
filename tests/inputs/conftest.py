import pytest


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of a few hundred bytes, so that small inputs have many."""
    for name in (
        "parts.BLOCK_BYTES",
        "formats.libsvm.BLOCK_BYTES",
        "containers.memory.BLOCK_BYTES",
        "formats.arrow.groups.BLOCK_BYTES",
        "formats.csv.content.PIECE_BYTES",
        "formats.csv.reader.TEXT_BLOCK_BYTES",
    ):
        monkeypatch.setattr(f"srff_dask.inputs.{name}", 256)
    monkeypatch.setattr("srff_dask.inputs.formats.arrow.groups._LARGEST_GROUP_IN_MEMORY", 1024)


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes, exactly as given, and returns the path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
