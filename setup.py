"""Builds the native libraries, which is all that setup.cfg cannot describe.

They are plain C libraries, loaded with ctypes, and link neither Python nor libtorch. Both are
optional: without them the package falls back to its torch twin.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

HEADERS = sorted(str(path) for path in Path("csrc").glob("*.h"))
# No fused multiply-add, so that every instruction set rounds alike.
# Without traps, a choice between two values vectorises.
FLAGS = ["-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"]
# From the compilers' documentation; untested on Windows. Since Visual Studio 2022, /fp:precise has
# no fused multiply-add.
MSVC_FLAGS = ["/O2", "/fp:precise", "/EHsc", "/MD"]
NVCC = shutil.which(os.environ.get("TORCHDMH_NVCC", "nvcc"))
COMMON_GPUS = (70, 75, 80, 86, 89, 90, 100, 120)


def architectures() -> list[str]:
    """Real code for each common GPU that this nvcc knows, and PTX for the driver to compile.

    The oldest PTX serves every GPU in between, and every later one.
    """
    if "TORCHDMH_CUDA_ARCH" in os.environ:
        return [f"-arch={os.environ['TORCHDMH_CUDA_ARCH']}"]
    listed = subprocess.run([str(NVCC), "--list-gpu-code"], capture_output=True, text=True).stdout
    known = [arch for arch in COMMON_GPUS if f"sm_{arch}" in listed.split()]
    if not known:
        return []
    # One translation to PTX serves all the real targets.
    codes = ",".join([*(f"sm_{arch}" for arch in known), f"compute_{known[0]}"])
    # One source needs no device link, whose threads race on a file.
    return [f"-arch=compute_{known[0]}", f"-code={codes}", "--threads=0", "--no-device-link"]


class BuildLibraries(build_ext):
    def run(self) -> None:
        # An earlier build's library would be shipped if this one fails, or has no nvcc.
        for folder in (self.build_lib, *["."] * bool(self.inplace)):
            for stale in Path(folder, "torchdmh", "_kernels").glob("libdmh_*"):
                stale.unlink()
        super().run()

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + (".dll" if os.name == "nt" else ".so")

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []

    def build_extension(self, ext: Extension) -> None:
        if ext.sources[0].endswith(".cu"):
            self.build_cuda(ext)
        elif self.compiler.compiler_type == "msvc":
            # The linker finds OpenMP's library by itself. /openmp:experimental implies fast math.
            ext.extra_compile_args = [
                "/std:c++17",
                *MSVC_FLAGS,
                "/openmp",
                "/D__restrict__=__restrict",
            ]
            super().build_extension(ext)
        else:
            try:
                self.build_cpu(ext, ["-fopenmp"])
            except (CompileError, LinkError):
                print("torchdmh: retrying without OpenMP, on one thread", file=sys.stderr)
                self.build_cpu(ext, [])

    def build_cpu(self, ext: Extension, openmp: list[str]) -> None:
        ext.extra_compile_args = ["-std=c++17", "-g0", *FLAGS, *openmp]
        ext.extra_link_args = openmp
        super().build_extension(ext)

    def build_cuda(self, ext: Extension) -> None:
        output = Path(self.get_ext_fullpath(ext.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        if self.compiler.compiler_type == "msvc":
            # nvcc must find cl.exe, which is on the path only in a developer prompt.
            if not self.compiler.initialized:
                self.compiler.initialize()
            host = ["-ccbin", self.compiler.cc, "-Xcompiler", ",".join(MSVC_FLAGS)]
        else:
            host = ["-Xcompiler", ",".join(["-fPIC", *FLAGS])]
        options = ["-std=c++17", "-shared", "-fmad=false", *architectures(), *host]
        if subprocess.run([str(NVCC), *options, *ext.sources, "-o", output]).returncode:
            raise CompileError("nvcc failed; CUDA tensors will use the torch twin")


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


def library(name: str, source: str) -> Extension:
    return Extension(
        f"torchdmh._kernels.{name}", [source], depends=HEADERS, language="c++", optional=True
    )


libraries = [library("libdmh_cpu", "csrc/cpu.cpp")]
if NVCC:
    libraries.append(library("libdmh_cuda", "csrc/cuda.cu"))

setup(
    ext_modules=libraries,
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
