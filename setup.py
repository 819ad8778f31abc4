"""Build the compiled engine. Without a C compiler the package still installs, and runs in Python."""

import runpy

from setuptools import setup

build = runpy.run_path("control_smc/engine/build.py")
setup(
    ext_modules=[build["define_extension"](optional=True)],
    cmdclass={"build_ext": build["BuildEngine"]},
    options={"bdist_wheel": {"py_limited_api": "cp315"}},
)
