import pytest


@pytest.fixture
def export(cli, tmp_path, monkeypatch):
    """Of the folder `masks`, with every pixel kept unless `min_area` is None."""
    monkeypatch.chdir(tmp_path)

    def run(form, *arguments, out="out", min_area=0, status=0):
        exact = [] if min_area is None else ["--min-area", min_area]
        return cli(
            "export", "masks", "--format", form, "--out", out, *exact, *arguments, status=status
        )

    return run
