import pytest

import maviseg
from maviseg.cli.demo import ASSETS
from tests.app import driving


@pytest.fixture(scope="module")
def context():
    with driving.chromium() as context:
        yield context


@pytest.fixture(scope="module")
def bundled(tmp_path_factory):
    with driving.running_app(tmp_path_factory.mktemp("bundled")) as address:
        yield address


@pytest.fixture(scope="module")
def cramped(tmp_path_factory, tiny):
    """With a model, and room for only two small photographs and one example."""
    limits = {"FILE_BYTES": 35_000, "PREPARED_BYTES": 50 * 10**6, "EXAMPLE_BYTES": 1}
    arguments = tmp_path_factory.mktemp("cramped"), "--model", tiny("dino"), "--keep-aspect"
    arguments += ("--no-objects",)
    with driving.running_app(*arguments, limits=limits) as address:
        yield address


@pytest.fixture(scope="module")
def dino(tiny):
    return maviseg.Segmenter(tiny("dino"), keep_aspect=True, edges=True)


@pytest.fixture(scope="module")
def ready():
    return maviseg.Capture.load(ASSETS / "demo.safetensors").prepare(ASSETS / "demo.jpg")


@pytest.fixture
def paths(photo, tmp_path):
    for number in range(10):
        photo.resize((90 + 9 * number, 67)).rotate(number).save(tmp_path / f"{number}.png")
    return sorted(tmp_path.glob("?.png"))


@pytest.fixture
def visit(context):
    """Every request of every page must go to the app, and no script may fail."""
    visits = []

    def open_tab(address, **device):
        own = context.browser.new_context(**device) if device else context
        visits.append((address, driving.Visitor(own, address)))
        return visits[-1][1]

    yield open_tab
    for address, visitor in visits:
        own = address.partition("?")[0], "blob:", "data:"
        assert visitor.requests and [u for u in visitor.requests if not u.startswith(own)] == []
        assert visitor.errors == []
        visitor.page.close()
