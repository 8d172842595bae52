import pytest

from cuped_stream.reading.files import source


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a small file cross as many chunks as a huge one does."""
    monkeypatch.setattr(source, "BLOCK_BYTES", 301)
