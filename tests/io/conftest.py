import pytest


@pytest.fixture
def file(tmp_path):
    """Writes text, bytes or rows of numbers, and gives the path."""

    def write(content, name="file"):
        if not isinstance(content, str | bytes):
            content = "\n".join(" ".join(map(str, row)) for row in content)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
