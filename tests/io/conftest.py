import pytest


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of a few hundred bytes, so that small inputs have many."""
    for name in (
        "source.BLOCK_BYTES",
        "formats.libsvm.BLOCK_BYTES",
        "objects.BLOCK_BYTES",
        "formats.row_groups.BLOCK_BYTES",
        "formats.csv.text.PIECE_BYTES",
        "formats.csv.TEXT_BLOCK_BYTES",
    ):
        monkeypatch.setattr(f"srff_dask.io.{name}", 256)
    monkeypatch.setattr("srff_dask.io.formats.row_groups._LARGEST_GROUP_IN_MEMORY", 1024)


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes, exactly as given, and returns the path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
