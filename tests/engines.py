"""Helpers for testing with and without the compiled engine."""

import importlib
import inspect
import os
import pickle
import pkgutil
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import pytest

import control_smc
from control_smc.engine import extension_loader
from control_smc.law.element import Element

needs_engine = pytest.mark.skipif(
    extension_loader.native is None and not os.environ.get("CONTROL_SMC_REQUIRE_CC"),
    reason="the engine is not built; run python -m control_smc.engine.build",
)


@cache
def find_element_classes():
    """Return every concrete subclass of Element in the package by name, without consulting the C registry."""
    for module in pkgutil.walk_packages(control_smc.__path__, "control_smc."):
        if module.name.split(".")[1] == "law":
            importlib.import_module(module.name)
    classes, pending = {}, [Element]
    while pending:
        element_class = pending.pop()
        pending += element_class.__subclasses__()
        if element_class.__module__.startswith("control_smc.") and not inspect.isabstract(element_class):
            classes[element_class.__name__] = element_class
    return dict(sorted(classes.items()))


@contextmanager
def disable_engine(controller):
    """Disable the compiled engine within the context, and yield a copy of the controller."""
    with patch.object(extension_loader, "native", None):
        yield pickle.loads(pickle.dumps(controller))
