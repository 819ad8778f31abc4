"""Compile the engine. ``python -m control_smc.engine.build`` does so in place, if it is missing or stale.

setup.py runs this file without the package, so it imports nothing from it.
"""

import os
import runpy
import tempfile
from pathlib import Path

from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext

PROJECT_DIRECTORY = Path(__file__).resolve().parents[2]
# Fused multiply-adds would round differently from the exported C.
GCC_FLAGS = ["-O2", "-ftree-vectorize", "-g0", "-ffp-contract=off", "-fvisibility=hidden"]


def define_extension(*, optional: bool) -> Extension:
    """Return the extension, with source paths relative to the project as setuptools requires."""
    source_directory = PROJECT_DIRECTORY / "control_smc" / "engine" / "native"
    return Extension(
        "control_smc.engine._native",
        sorted(path.relative_to(PROJECT_DIRECTORY).as_posix() for path in source_directory.glob("*.c")),
        # This subset of the limited API compiles for free-threaded interpreters too (PEP 803).
        define_macros=[("Py_TARGET_ABI3T", "0x030F0000")],
        py_limited_api=True,
        optional=optional,
    )


class BuildEngine(build_ext):
    """A ``build_ext`` command that generates ``elements.h`` before it compiles."""

    def build_extension(self, ext: Extension) -> None:
        build_directory = Path(self.build_temp)
        build_directory.mkdir(parents=True, exist_ok=True)
        library = runpy.run_path(str(PROJECT_DIRECTORY / "control_smc" / "law" / "c_library.py"))
        generator = runpy.run_path(str(Path(__file__).with_name("header_generator.py")))
        header = generator["generate_header"](library["C_FILES"], library["load_c_functions"]().values())
        (build_directory / "elements.h").write_text(header, "utf-8")
        ext.include_dirs += [str(build_directory), str(PROJECT_DIRECTORY / "control_smc")]
        if self.compiler.compiler_type != "msvc":
            ext.extra_compile_args, ext.libraries = GCC_FLAGS, ["m"]
        self.force = True  # setuptools does not track the files that elements.h includes.
        super().build_extension(ext)


def build_in_place() -> None:
    """Compile the extension into the source tree."""
    os.chdir(PROJECT_DIRECTORY)
    command = BuildEngine(Distribution({"ext_modules": [define_extension(optional=False)]}))
    with tempfile.TemporaryDirectory() as build_directory:
        command.inplace, command.build_temp, command.build_lib = True, build_directory, build_directory
        command.ensure_finalized()
        command.run()


if __name__ == "__main__":
    from control_smc.engine.extension_loader import native

    if native is None:
        build_in_place()
