"""A page for each public name, made from its docstring, and a link wherever the manual names one."""

import inspect
import re

import control
from docutils import nodes
from pages import ROOT
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import control_smc
from control_smc.blocks.scheduled import ScheduledController
from control_smc.blocks.stepper import Stepper
from control_smc.design.nonlinear.surface import NonlinearSurface

# python-control's intersphinx inventory would need a network, and its page URLs follow this pattern.
PYTHON_CONTROL = "https://python-control.readthedocs.io/en/stable/generated/{}.html"
RETURNED_CLASSES = (NonlinearSurface, ScheduledController, Stepper)  # Users never import these.
PUBLIC = {name: getattr(control_smc, name) for name in control_smc.__all__}
PUBLIC |= {returned_class.__name__: returned_class for returned_class in RETURNED_CLASSES}
# Calls return these, so their constructors are not shown.
RESULTS = (
    "Comparison",
    "LoopAnalysis",
    "MonteCarloResult",
    "PlantReport",
    "SampledResponse",
    "SlidingModeController",
    "Tuning",
)
LISTED = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8")))


def format_directive(name: str, public_object: object) -> str:
    if inspect.ismodule(public_object):
        return f".. automodule:: control_smc.{name}\n   :members:\n"
    if not inspect.isclass(public_object):
        return f".. autofunction:: {name}\n"
    inherited = "NonlinearIOSystem, InputOutputSystem, TimeResponseData, BaseException"
    if public_object in RETURNED_CLASSES:
        name = f"{public_object.__module__}.{name}()"
    elif name in RESULTS:
        name += "()"
    return f".. autoclass:: {name}\n   :members:\n   :inherited-members: {inherited}\n"


def write_pages(app: Sphinx) -> None:
    output_directory = app.srcdir / "generated"
    output_directory.mkdir(exist_ok=True)
    for name, public_object in PUBLIC.items():
        text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: control_smc\n\n"
        text += format_directive(name, public_object)
        (output_directory / f"{name}.rst").write_text(text, "utf-8")


def list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "api":
        source[0] += "\n## Every name\n\n```{toctree}\n:class: names\n:glob:\n\ngenerated/*\n```\n"


def skip_private_member(app: Sphinx, what: str, name: str, *_: object) -> bool | None:
    """Classes have members for the package's own use. Only those that api.md lists are public."""
    return None if name in LISTED else True


def is_python_control_name(name: str) -> bool:
    """Return whether `name` is a function or class of python-control."""
    return name.startswith("control.") and callable(getattr(control, name.removeprefix("control."), None))


def link_names(app: Sphinx, tree: nodes.document) -> None:
    for literal in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"([\w.]+)(\(.*\))?", literal.astext())
        linked = isinstance(literal.parent, addnodes.pending_xref | nodes.reference | nodes.title)
        if name and not linked:
            target = name[1].removeprefix("smc.")
            if target in PUBLIC or is_python_control_name(target):
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
                link["py:module"] = "control_smc"
                literal.replace_self(link)
                link += literal


def resolve_missing_reference(
    app: Sphinx, env: BuildEnvironment, link: addnodes.pending_xref, text: nodes.TextElement
) -> nodes.Element | None:
    """Link a name of python-control, and warn of one under "See Also" that does not exist."""
    target = link["reftarget"]
    if link.get("refdomain") != "py":
        return None
    if is_python_control_name(target):
        return nodes.reference("", "", text, refuri=PYTHON_CONTROL.format(target))
    for module in ("control_smc", *(returned_class.__module__ for returned_class in RETURNED_CLASSES)):
        if f"{module}.{target}" in env.domains.python_domain.objects:
            return env.domains.python_domain.resolve_xref(
                env, link["refdoc"], app.builder, "obj", f"{module}.{target}", link, text
            )
    parent = link.parent
    while parent is not None and not isinstance(parent, addnodes.seealso):
        parent = parent.parent
    if parent is not None:
        logging.getLogger(__name__).warning(f"no page for {target}", location=link)
    return None


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-skip-member", skip_private_member)
    app.connect("doctree-read", link_names)
    app.connect("missing-reference", resolve_missing_reference)
