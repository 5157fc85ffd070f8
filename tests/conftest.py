import functools
import gc
import json
import math
import os

import pytest
import torch
from hypothesis import HealthCheck, settings
from PIL import Image
from safetensors.torch import save_file

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["MAVISEG_CPU_DTYPE"] = "float32"  # so that tolerances don't depend on the processor

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("MAVISEG_TEST_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Without a GPU the Triton kernels run in the interpreter. This must precede their import.
    if not (torch.cuda.is_available() or config.getoption("emulate", None)):
        os.environ.setdefault("TRITON_INTERPRET", "1")
    if count := os.environ.get("MAVISEG_TEST_PLAIN_THREADS"):  # for `make sanitize-threads`
        from maviseg.backends import threads

        torch.set_num_threads(int(count))
        threads.processors = lambda: math.inf
        threads._note_fork()


def _may_use_a_gpu(item):
    return item.path.parent.name == "gpu" or "triton" in item.name


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Models choose a GPU by themselves, so tests that aren't about one mustn't see any."""
    with pytest.MonkeyPatch.context() as patch:
        if not _may_use_a_gpu(item):
            patch.setattr(torch.cuda, "is_available", lambda: False)
            patch.setattr(torch.cuda, "device_count", lambda: 0)
            # torch's compiler reads its `__wrapped__` on import.
            patch.setattr(torch.backends.mps, "is_available", functools.cache(lambda: False))
            for variable in ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"):  # for its children
                patch.setenv(variable, "")
        return (yield)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all of torch and transformers


def _instruction_sets():
    from maviseg import _cpu

    # Threads work alike at every level.
    return _cpu.instruction_sets()[: 1 if "MAVISEG_TEST_PLAIN_THREADS" in os.environ else None]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("MAVISEG_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(params=_instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("MAVISEG_CPU_ISA", request.param)


@pytest.fixture(params=[*_instruction_sets(), "torch"])
def backend(request, monkeypatch):
    """The torch backend, and the native one at every level that this processor has."""
    if request.param == "torch":
        return "torch"
    monkeypatch.setenv("MAVISEG_CPU_ISA", request.param)
    return "cpu"


@pytest.fixture
def set_threads(monkeypatch):
    """The native kernels then use just that many, however busy the machine is."""
    from maviseg import _cpu
    from maviseg.backends import threads

    monkeypatch.setattr(threads, "processors", lambda: math.inf)
    monkeypatch.setattr(_cpu, "Context", functools.partial(_cpu.Context, paced=False))
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def fresh_backends():
    """Forgets which backends loaded, before and after the test."""
    from maviseg.backends import choice

    caches = choice.load, choice.automatic_choice
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def simulated(fresh_backends, monkeypatch):
    """A simulated GPU, with torch's stages for Triton's. Lists the stages that run on it."""
    from tests.gpu import targets
    from tests.gpu.emulator.checking import STAGES
    from tests.gpu.simulated import simulated_gpu

    targets.require_triton()
    from maviseg.backends.torch import stages as in_torch
    from maviseg.backends.triton import checked

    ran = []

    def stand_in(name, *arguments, **options):
        assert all(each.is_cuda for each in arguments if isinstance(each, torch.Tensor))
        ran.append(name)
        return getattr(in_torch, name)(*arguments, **options)

    for name in STAGES:
        monkeypatch.setattr(checked.triton_backend, name, functools.partial(stand_in, name))
    monkeypatch.setattr(checked, "_usable", {})
    monkeypatch.setattr(checked, "_obstacle", lambda *_: None)
    with simulated_gpu():
        yield ran


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """tiny("flux") is the folder of a small model of that kind."""
    from tests import tiny_models

    root = tmp_path_factory.mktemp("models")
    return functools.cache(
        lambda kind, seed=0: tiny_models.save(kind, root / f"{kind}{seed}", seed)
    )


@pytest.fixture
def photo():
    from maviseg.cli.demo import ASSETS

    return Image.open(ASSETS / "demo.jpg").crop((0, 0, 512, 380)).resize((90, 67))


@pytest.fixture
def anchors(tmp_path):
    """A file of anchors for the tiny DINO model, with every word of VOC."""
    from maviseg.evaluation.benchmarks import benchmark_named

    words = benchmark_named("voc").vocabulary()[0].words
    path = tmp_path / "anchors.safetensors"
    save_file({"anchors": torch.randn(len(words), 16)}, path, {"concepts": json.dumps(words)})
    return path


@pytest.fixture
def cli(capsys):
    """Runs the command in this process. Asserts its exit status and returns all that it printed."""
    from maviseg.cli.main import app

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as caught:
            app(list(map(str, arguments)), prog_name="maviseg")
        output = "".join(capsys.readouterr())
        assert caught.value.code == status, output
        return output

    return run


@pytest.fixture
def captured(monkeypatch):
    """Gets an entry for every capture made."""
    from maviseg.models.model import Model

    calls, read = [], Model.score
    monkeypatch.setattr(Model, "score", lambda *a, **k: calls.append(1) or read(*a, **k))
    return calls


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
