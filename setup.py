"""Builds the pybind11 extensions with ninja. Metadata lives in pyproject.toml."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The search needs bounds that are symmetric to the bit, so the compiler may not fuse or reorder.
CXX_FLAGS = "-O3 -std=c++17 -fPIC -fvisibility=hidden -ffp-contract=off -fno-math-errno -Wall"
AVX512_FLAGS = "-mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mpopcnt"
# Only these files get more than the baseline; csrc/cpu/runtime/dispatch.cpp picks one at run time.
X86_FLAGS = {
    "avx2.cpp": "-mavx2 -mfma -mpopcnt",
    "avx512bw.cpp": AVX512_FLAGS,
    "avx512.cpp": f"{AVX512_FLAGS} -mavx512vnni",
    "amx.cpp": f"{AVX512_FLAGS} -mavx512vnni",
}
# Native code for the usual GPUs, less any that this nvcc doesn't know. Each also serves the later
# ones of its generation. PTX alone would need a driver as new as the toolkit.
USUAL_CUDA_ARCHITECTURES = ["7.5", "8.0", "9.0", "10.0", "12.0"]
NAMED_CUDA_ARCHITECTURES = {
    "Turing": "7.5+PTX",
    "Ampere": "8.0;8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0;12.0+PTX",
}


def find_nvcc() -> str | None:
    if os.environ.get("MAVISEG_BUILD_CUDA") == "0":
        return None
    homes = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH")]
    places = [f"{home}/bin/nvcc" for home in homes if home] + ["nvcc", "/usr/local/cuda/bin/nvcc"]
    return next(filter(None, map(shutil.which, places)), None)


def default_cuda_architectures() -> str:
    known = subprocess.check_output([str(find_nvcc()), "--list-gpu-code"], text=True).split()
    usual = [each for each in USUAL_CUDA_ARCHITECTURES if f"sm_{each.replace('.', '')}" in known]
    return ";".join(usual or ["8.0"]) + "+PTX"


def cuda_architecture_flags() -> list[str]:
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip() or default_cuda_architectures()
    for name, versions in NAMED_CUDA_ARCHITECTURES.items():
        wanted = wanted.replace(name, versions)
    flags = []
    for entry in filter(None, re.split(r"[;,\s]+", wanted)):
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if not match:
            sys.exit(f"TORCH_CUDA_ARCH_LIST: cannot read {entry!r}; write it like '8.0;9.0+PTX'")
        number = match[1] + match[2]
        targets = ["sm", "compute"] if match[3] else ["sm"]
        flags += [f"-gencode=arch=compute_{number},code={target}_{number}" for target in targets]
    return list(dict.fromkeys(flags))


def from_environment(name: str, default: str = "") -> list[str]:
    return shlex.split(os.environ.get(name) or default)


def compile_command(source: Path) -> list[str]:
    if source.suffix == ".cu":
        host = "-Xcompiler=-fPIC,-fvisibility=hidden"
        return [str(find_nvcc()), "-O3", "-std=c++17", host, *cuda_architecture_flags()]
    includes = [pybind11.get_include(), sysconfig.get_path("include")]
    return [
        *from_environment("CXX", "c++"),
        *CXX_FLAGS.split(),
        f"-I{Path('csrc/cpu').resolve()}",
        *X86_FLAGS.get(source.name, "").split(),
        *(f"-isystem{path}" for path in includes if source.parent.name == "bindings"),
        *from_environment("CXXFLAGS"),
    ]


def link_command(extension: Extension) -> list[str]:
    if extension.name == "maviseg._cuda":
        # nvcc links its runtime statically, so the module imports without a toolkit or a driver.
        return [str(find_nvcc()), "-shared", *cuda_architecture_flags()]
    platform = (
        ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-pthread", "-ldl"]
    )
    return [*from_environment("CXX", "c++"), "-shared", *platform, *from_environment("LDFLAGS")]


class NinjaBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        try:
            self.compile_and_link(extension)
        except (OSError, subprocess.CalledProcessError) as error:
            if not extension.optional:
                raise
            # One from an earlier build might not match today's Python code.
            Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
            self.warn(
                f"nvcc failed ({error}), so maviseg goes without its CUDA extension and builds GPU "
                "graphs with torch operations. Set MAVISEG_BUILD_CUDA=1 to make this an error"
            )

    def compile_and_link(self, extension: Extension) -> None:
        folder = Path(self.build_temp, extension.name).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "build.ninja").open("w") as file:
            writer = ninja.Writer(file, width=10_000)
            command = "$tool -MD -MF $out.d -c $in -o $out"
            writer.rule("compile", command, description="$in", depfile="$out.d", deps="gcc")
            writer.rule("link", "$tool $in -o $out", description="$out")
            objects = []
            for source in map(Path, extension.sources):
                objects.append("_".join(source.parts) + ".o")
                tool = {"tool": ninja.escape(shlex.join(compile_command(source)))}
                writer.build(objects[-1], "compile", str(source.resolve()), variables=tool)
            tool = {"tool": ninja.escape(shlex.join(link_command(extension)))}
            writer.build("module.so", "link", objects, variables=tool)
        jobs = ["-j", os.environ["MAX_JOBS"]] if os.environ.get("MAX_JOBS") else []
        program = shutil.which("ninja") or str(Path(ninja.BIN_DIR, "ninja"))
        subprocess.run([program, "-C", str(folder), *jobs], check=True)
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(folder / "module.so", target)


def extensions() -> list[Extension]:
    if sys.platform == "win32":
        print("maviseg: the native kernels need GCC or Clang; only backend='torch' will work")
        return []
    x86 = os.uname().machine == "x86_64"
    cpu = [p for p in sorted(Path("csrc/cpu").rglob("*.cpp")) if x86 or p.name not in X86_FLAGS]
    found = [Extension("maviseg._cpu", ["csrc/bindings/cpu.cpp", *map(str, cpu)])]
    required = os.environ.get("MAVISEG_BUILD_CUDA") == "1"
    if find_nvcc():
        sources = ["csrc/bindings/cuda.cpp", "csrc/cuda/build_graph.cu"]
        found.append(Extension("maviseg._cuda", sources, optional=not required))
    elif required:
        sys.exit("MAVISEG_BUILD_CUDA=1, but there is no nvcc: put it on PATH, or set CUDA_HOME")
    return found


if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_ext": NinjaBuild})
