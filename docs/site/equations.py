"""Typeset equations as MathML, which browsers draw themselves, so that the site needs no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# docutils would put the subscript of an accented letter underneath it, so an empty group takes it instead.
ACCENTED = re.compile(r"(\\(?:hat|dot|ddot|bar|tilde) *\{?\\?\w+?\}*)_")


def render_equation(writer: HTML5Translator, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    try:
        mathml = tex2mathml(ACCENTED.sub(r"\1{}_", node.astext()), as_block=block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"cannot typeset this equation: {error}", location=node)
    else:
        writer.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (render_equation, None), (render_equation, None))
