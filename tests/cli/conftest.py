import pytest


@pytest.fixture
def photos(photo, tmp_path):
    (tmp_path / "in/deeper").mkdir(parents=True)
    photo.save(tmp_path / "in/a.png")
    return tmp_path / "in"


@pytest.fixture
def segment(cli, tiny, tmp_path):
    def run(*arguments, kind="clip", out=tmp_path / "out", status=0):
        return cli(
            "segment",
            *arguments,
            "--model",
            tiny(kind),
            "--resolution",
            "64x48",
            "--out",
            out,
            status=status,
        )

    return run
