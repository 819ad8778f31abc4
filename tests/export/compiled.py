"""Compile an export with the system's compiler, and call it through the stepper's interface."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

import control_smc as smc

STRICT_FLAGS = [
    "-std=c99",
    "-Wall",
    "-Wextra",
    "-Wpedantic",
    "-Wdouble-promotion",
    "-Wshadow",
    "-Wconversion",
    "-Werror",
]


def find_executable(name):
    """Return the path of an executable. A missing one skips the test, or fails it in CI."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CONTROL_SMC_REQUIRE_CC") else pytest.skip)(f"{name} is not installed")
    return path


def run_command(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and not result.stderr, result.stdout + result.stderr
    return result.stdout


class CompiledController:
    """One instance of an exported controller whose self-test has passed."""

    def __init__(self, controller, dtype="double", flags=("-O1",)):
        with tempfile.TemporaryDirectory() as directory:
            header, source, test = smc.export_c(controller, directory, "law", dtype)
            library = Path(directory) / "law.so"
            run_command(
                find_executable("cc"),
                *STRICT_FLAGS,
                *flags,
                "-shared",
                "-fPIC",
                "-DLAW_NO_MAIN",
                source,
                test,
                "-lm",
                "-o",
                library,
            )
            self.library, self.source = ctypes.CDLL(str(library)), source.read_text()
            self.header = header.read_text()
        assert self.library.law_self_test() == 0
        self.real = np.float32 if dtype == "float" else np.float64
        self.inputs, self.state = controller.noutputs, (ctypes.c_double * 4096)()
        self.library.law_init(self.state)

    def _to_c_array(self, values):
        return None if values is None else np.array(values, self.real, ndmin=1).ctypes

    def step(self, y, r=None):
        """Return the status code and u."""
        u = np.zeros(self.inputs, self.real)
        # The None entries become NaN.
        if isinstance(y, list) and any(entry is None for entry in y):
            missing = np.array([entry is None for entry in y], np.uint8).ctypes
            status = self.library.law_step_partial(
                self.state, self._to_c_array(y), missing, self._to_c_array(r), u.ctypes
            )
        else:
            status = self.library.law_step(self.state, self._to_c_array(y), self._to_c_array(r), u.ctypes)
        return status, u.astype(float)

    def start(self, y, u):
        return self.library.law_start(self.state, self._to_c_array(y), self._to_c_array(u))

    def reset(self, y=None, u=None):
        assert self.start(y, u) == 0

    def report(self, applied):
        return self.library.law_applied(self.state, self._to_c_array(applied))

    @property
    def pending(self):
        """The newest command, as a single row."""
        u = np.zeros(self.inputs, self.real)
        self.library.law_newest(self.state, u.ctypes)
        return u[None].astype(float)

    def __call__(self, y, r=None, applied=None):
        assert applied is None or self.report(applied) == 0
        status, u = self.step(y, r)
        assert status == 0
        return u
