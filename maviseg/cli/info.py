import importlib.util

import torch

import maviseg
from maviseg.backends import choice, threads
from maviseg.backends.triton import cuda_extension
from maviseg.cli import console
from maviseg.cli.flags import Info
from maviseg.common.errors import BackendUnavailableError
from maviseg.models import precision
from maviseg.models.loading import placement


def _cpu_status() -> str:
    choice.load("cpu")
    from maviseg.backends import cpu as cpu_backend

    runtime = "torch's OpenMP runtime" if cpu_backend.kernels.shares_openmp_runtime() else "its own"
    return (
        f"available; instruction set {cpu_backend.instruction_set()} (this processor runs "
        f"{', '.join(cpu_backend.kernels.instruction_sets())}); "
        f"{threads.native_threads()} threads, {runtime}"
    )


def _models_status(device: torch.device) -> str:
    usual = placement.choose_placement(device, None, False, placement.usual_float)
    best = precision.for_measured(usual) if device.type == "cpu" else usual
    status = placement.name_of(best.storage)
    if best != usual:
        status += f" for {', '.join(precision.MEASURED.values())}, and "
        status += f"{placement.name_of(usual.storage)} for others"
    by_variable = device.type == "cpu" and placement.chosen_cpu_dtype()
    return status + (", as MAVISEG_CPU_DTYPE says" if by_variable else "")


def _triton_status() -> str:
    choice.load("triton")
    from maviseg_kernels import INTERPRETED

    if INTERPRETED:
        return "available, in the interpreter (TRITON_INTERPRET=1)"
    if not torch.cuda.is_available():
        built = torch.version.cuda or torch.version.hip
        return "unavailable: " + ("torch sees no GPU" if built else "this torch has no GPU support")
    return "; ".join(_gpu_status(index) for index in range(torch.cuda.device_count()))


def _gpu_status(index: int) -> str:
    device = torch.device("cuda", index)
    if reason := choice.obstacle(device):
        outcome = f'not used by "auto", because {reason}'
    else:
        from maviseg.backends.triton import checked

        reasons = "; ".join(checked.obstacles(device))
        outcome = (
            f'"auto" uses torch for some stages: {reasons}' if reasons else "self-check passed"
        )
    return f"{device} ({torch.cuda.get_device_name(index)}): {outcome}"


def run(flags: Info) -> None:
    console.say(f"maviseg {maviseg.__version__}, torch {torch.__version__}")
    for name, status in (("cpu", _cpu_status), ("triton", _triton_status)):
        try:
            console.say(f"backend {name}: {status()}")
        except BackendUnavailableError as error:
            console.say(f"backend {name}: unavailable: {error}")
    console.say("backend torch: available, on any device")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    for name, place in {"the CPU": torch.device("cpu"), **{str(gpu): gpu for gpu in gpus}}.items():
        console.say(f"vision models on {name}: {_models_status(place)}")
    for device in tuple(gpus) or (None,):
        reason = cuda_extension.obstacle(device)
        builder = f"torch operations, because {reason}" if reason else "the CUDA extension"
        console.say(f"graph build on {device or 'a GPU'}: {builder}")
    for extra, modules in (
        ("capture", ("transformers", "diffusers")),
        ("eval", ("matplotlib", "pycocotools")),
    ):
        installed = all(map(importlib.util.find_spec, modules))
        console.say(
            f"extra {extra}: "
            + ("installed" if installed else f'missing; pip install -e ".[{extra}]"')
        )
