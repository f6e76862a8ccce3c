"""Builds the kernel. All else is declared in pyproject.toml."""

import importlib.util
import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No -march and no -ffast-math: the instruction set is chosen at run time, and NaN must stay NaN.
UNIX_FLAGS = ["-std=c11", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# Python's own -fwrapv makes every int index cost three more instructions. None here can overflow.
UNIX_FLAGS += ["-fno-wrapv", "-fstrict-overflow"]
# Debugging information takes a third of the build's time, so it is there only if asked for.
UNIX_FLAGS += [] if "-g" in os.environ.get("CFLAGS", "") else ["-g0"]
MSVC_FLAGS = ["/std:c11", "/O2"]
CLANG_TARGETS = {"win-amd64": "x86_64-windows-gnu", "win-arm64": "aarch64-windows-gnu"}


class BuildWithFlags(build_ext):
    def build_extension(self, extension: Extension) -> None:
        # MSVC has no vector types, and its one lane is several times slower.
        has_clang = self.plat_name in CLANG_TARGETS and importlib.util.find_spec("ziglang")
        if has_clang and not os.environ.get("HLCORE_USE_MSVC"):
            self.build_by_clang(extension)
            return
        is_msvc = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = MSVC_FLAGS if is_msvc else UNIX_FLAGS
        compile_files = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                objects = pool.map(lambda source: compile_files([source], **options), sources)
                return [name for names in objects for name in names]

        if not is_msvc:  # whose compiler object sets itself up at first use, for one thread
            self.compiler.compile = compile_in_parallel
        super().build_extension(extension)

    def build_by_clang(self, extension: Extension) -> None:
        """For Windows. Zig's clang brings its own headers and linker, so needs no Visual Studio."""
        output = Path(self.get_ext_fullpath(extension.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        python = f"python{sysconfig.get_config_var('py_version_nodot')}"
        # Without a target it would compile for this machine's processor.
        command = [sys.executable, "-m", "ziglang", "cc", "-target", CLANG_TARGETS[self.plat_name]]
        command += [*UNIX_FLAGS, "-DNDEBUG", "-DMS_WIN64", "-shared", "-s", "-o", str(output)]
        command += [f"-I{folder}" for folder in (*extension.include_dirs, *self.include_dirs)]
        command += [f"-L{folder}" for folder in self.library_dirs if os.path.isdir(folder)]
        subprocess.run([*command, *extension.sources, f"-l{python}"], check=True)
        for import_library in output.parent.glob("*.lib"):
            import_library.unlink()


kernel = Extension(
    "hlcore.kernel._core",
    sources=["hlcore/kernel/_core.pyx", *sorted(glob("src_c/*.c"))],
    depends=sorted(glob("src_c/*.h")),
    include_dirs=["src_c"],
)
setup(ext_modules=cythonize([kernel], build_dir="build"), cmdclass={"build_ext": BuildWithFlags})
