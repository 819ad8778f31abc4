"""Format identifiers, comments, numbers and tables as C. User labels are escaped."""

import re
import textwrap
from dataclasses import dataclass
from importlib import resources
from string import Template

import numpy as np

from ..errors import DesignError
from ..type_aliases import Array

KEYWORDS = """auto break case char const continue default do double else enum extern float for goto if inline
int long register restrict return short signed sizeof static struct switch typedef union unsigned void
volatile while _Bool _Complex _Imaginary""".split()  # noqa: SIM905
# A header with one of these names would shadow a header of the C library.
STANDARD_HEADERS = """assert complex ctype errno features fenv inttypes iso646 limits locale math newlib
setjmp signal stdarg stdbool stddef stdint stdio stdlib string tgmath time wchar
wctype""".split()  # noqa: SIM905
MATH_FUNCTIONS = """fabs floor ceil round fmod fmin fmax copysign sqrt cbrt hypot pow exp expm1 log log1p
log2 log10 sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
erf erfc""".split()  # noqa: SIM905
LINE_WIDTH = 108


def validate_identifier(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name in KEYWORDS:
        raise DesignError(
            f"name is {name!r:.60}, which is not a C identifier; use ASCII letters, digits and underscores, "
            "start with a letter, and avoid C's keywords"
        )
    if name.lower().strip("_") in STANDARD_HEADERS:
        raise DesignError(f"name is {name!r}, so its header would shadow a C library header; specify another")
    return name


def format_comment_body(lines: list[str]) -> str:
    """Return the ASCII body of a block comment, with comment delimiters and trigraphs escaped."""
    result = []
    for line in lines:
        escaped = line.encode("unicode_escape").decode()
        escaped = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0>\\", escaped)
        indent = " " * (len(escaped) - len(escaped.lstrip()) + 4)
        result += textwrap.wrap(
            escaped, LINE_WIDTH - 3, subsequent_indent=indent, break_long_words=False
        ) or [""]
    return "\n".join(f" * {line}".rstrip() for line in result)


def format_comment(text: str) -> str:
    body = format_comment_body([text])
    return f"/*\n{body}\n */" if len(body) > LINE_WIDTH - 4 or "\n" in body else f"/*{body[2:]} */"


def format_wrapped_list(opening: str, items: list[str], closing: str, indent: int) -> str:
    """Return a comma-separated list, with line breaks only between `items`."""
    lines = [" " * indent + opening + items[0]]
    for item in items[1:]:
        if len(lines[-1]) + len(item) + 2 + len(closing) <= LINE_WIDTH:
            lines[-1] += f", {item}"
        else:
            lines[-1] += ","
            lines.append(" " * (indent + 4) + item)
    return "\n".join(lines) + closing


def render_template(template: str, values: dict[str, object]) -> str:
    """Render a template. Lines between ``@if key`` and ``@end`` are kept only if ``values[key]`` is true."""
    lines, keep = [], True
    for line in (resources.files(__package__) / "templates" / template).read_text("ascii").splitlines():
        if line.startswith("@"):
            keep = line == "@end" or bool(values[line.removeprefix("@if ")])
        elif keep:
            lines.append(line)
    return re.sub(r"\n{3,}", "\n\n", Template("\n".join(lines) + "\n").substitute(values))


@dataclass(frozen=True)
class Dialect:
    """The symbol prefix and the floating-point type of one export."""

    name: str
    real: str  # Either "float" or "double".
    double_float: bool = False  # Whether each coefficient is a double-float pair of head and tail.

    @property
    def placeholders(self) -> dict[str, object]:
        """The placeholders that are available to every template."""
        suffix = "f" if self.real == "float" else ""
        functions = {function: function + suffix for function in MATH_FUNCTIONS}
        return {"name": self.name, "NAME": self.name.upper(), "real": self.real, **functions}

    @property
    def unit_roundoff(self) -> float:
        """The unit round-off."""
        return 2.0**-24 if self.real == "float" else 2.0**-53

    def round_values(self, values: Array) -> Array:
        if self.real == "double":
            return values
        limits = np.finfo(np.float32)
        if (abs(values[np.isfinite(values)]) > limits.max).any():
            raise DesignError(
                'this controller has coefficients beyond the range of a float; use dtype="double", or '
                "rescale the plant's units"
            )
        return np.where(abs(values) < limits.tiny, 0, values).astype(np.float32).astype(float)

    def format_number(self, value: float) -> str:
        """Return a literal that represents `value` exactly.

        `value` must already be rounded to the export's type.
        """
        if np.isinf(value):
            return f"{'-' if value < 0 else ''}({self.real})INFINITY"
        if value == 0:
            return "0"
        return f"{np.float32(value)!s}f" if self.real == "float" else repr(float(value))

    def format_table(self, symbol: str, values: Array, description: str = "") -> str:
        if values.dtype.kind == "i":
            c_type = "char" if values.max() < 2**8 else "short" if values.max() < 2**16 else "long"
            return self._format_array(f"unsigned {c_type}", symbol, values.astype(str), description)
        literals = np.vectorize(self.format_number, otypes=[object])(self.round_values(values))
        return self._format_array(self.real, symbol, literals, description)

    def format_literal(self, value: float) -> str:
        return self.format_number(self.round_values(np.array([value]))[0])

    def format_constants(self, symbol: str, values: Array) -> str:
        """Return a one-dimensional C array, with one line per row of a matrix."""
        if values.dtype.kind == "i":
            indices = values.ravel() if values.size else np.zeros(1, int)
            return self._format_array("int", symbol, indices.astype(str), "")
        if values.ndim < 2 or min(values.shape) < 2:
            return self.format_table(symbol, values.ravel() if values.size else np.zeros(1))
        rows = self.round_values(values).reshape(-1, values.shape[-1])
        shape = " * ".join(map(str, values.shape))
        lines = [
            format_wrapped_list("", [self.format_number(value) for value in row], ",", 4) for row in rows
        ]
        return "\n".join([f"static const {self.real} {self.name}_{symbol}[{shape}] = {{", *lines, "};"])

    def format_coefficients(self, values: Array) -> tuple[str, list[str]]:
        """Return the C type and the literals of the coefficient table."""
        if not self.double_float:
            return self.real, [self.format_number(value) for value in self.round_values(values)]
        mantissas, exponents = np.frexp(values)
        heads = self.round_values(np.ldexp(np.round(mantissas * 2**12), exponents - 12))
        pairs = zip(heads, self.round_values(values - heads), strict=True)
        return f"{self.name}_coefficient", [
            f"{{{self.format_number(a)}, {self.format_number(b)}}}" for a, b in pairs
        ]

    def _format_array(self, c_type: str, symbol: str, literals: Array, description: str) -> str:
        def format_initializer(row: Array, prefix: str) -> str:
            text = "{" + ", ".join(row) + "}"
            return textwrap.fill(
                text, LINE_WIDTH, initial_indent=prefix, subsequent_indent=" " * 5, break_on_hyphens=False
            )

        shape = "".join(f"[{length}]" for length in literals.shape)
        opening = f"static const {c_type} {self.name}_{symbol}{shape} = "
        if literals.ndim == 1:
            table = format_initializer(literals, opening) + ";"
        else:
            table = "\n".join(
                [opening + "{", *(format_initializer(row, "    ") + "," for row in literals), "};"]
            )
        return f"/* {description} */\n{table}" if description else table
