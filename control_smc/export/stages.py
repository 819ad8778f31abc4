"""The stages of a law as C: a function for each kind of element, named constants, and the calls."""

import re
from string import Template

import numpy as np

from ..law.box_saturation import is_unbounded
from ..law.c_library import STANDARD_PARAMETERS, CParameter, load_c_functions
from ..law.element import Element
from ..law.inversion.program_element import ProgramElement
from ..type_aliases import Array
from .coefficient_table import StageCall
from .operation_count import OPERATION_BOUND
from .signal_names import ExportedSignal, format_signal_index, make_unique_identifier
from .syntax import MATH_FUNCTIONS, Dialect, format_comment, format_wrapped_list

# A comment, an array parameter with its declared length, or an identifier.
_C_TOKEN = re.compile(
    r"/\*.*?\*/|(?P<array>\w+)\[LENGTH\(.*?\)\]|(?P<identifier>\w+)(?P<call>\()?", re.DOTALL
)


class StageCodeGenerator:
    """The C for a list of named elements. An element's constants take the first name that it has."""

    def __init__(
        self, elements: list[tuple[str, Element]], signals: list[ExportedSignal], dialect: Dialect
    ) -> None:
        self._signals, self._dialect = signals, dialect
        self._stage_names: dict[Element, str] = {}
        self._function_names: dict[Element, str] = {}
        for stage_name, element in elements:
            if element in self._stage_names or is_unbounded(element):
                continue
            self._stage_names[element] = stage_name
            if isinstance(element, ProgramElement):
                reserved = [*load_c_functions(), *self._function_names.values()]
                self._function_names[element] = make_unique_identifier(f"apply_{element.name}", reserved)
            else:
                self._function_names[element] = element.C_FUNCTION

    def generate_constants(self) -> str:
        """Return the definitions of the elements' arrays."""
        groups = []
        for element, stage_name in self._stage_names.items():
            tables = [
                self._dialect.format_constants(
                    f"{stage_name}_{name}",
                    np.asarray(getattr(element, name), int if c_type == "int" else float),
                )
                for name, c_type, length in _get_parameters(element)
                if length and name not in STANDARD_PARAMETERS
            ]
            if tables:
                groups.append(
                    "\n".join([format_comment(f'The constants of the stage "{stage_name}".'), *tables])
                )
        return "\n\n".join(groups)

    def generate_functions(self) -> str:
        """Return the definitions of the elements' functions, each after the helpers that it calls."""
        definitions: dict[str, str] = {}
        for element, name in self._function_names.items():
            if isinstance(element, ProgramElement):
                definitions[name] = _generate_program_function(name, element, self._dialect)
            else:
                _copy_function(name, self._dialect, definitions)
        return "\n\n".join(definitions.values())

    def generate_element_call(self, element: Element, n: object, indent: int) -> str:
        """Return the call of an element's function on the scratch ``s``, for an argument of length `n`."""
        prefix = self._dialect.name
        standard = {"a": "s.a", "out": "s.out", "work": "s.work", "n": str(n)}
        arguments = []
        for name, c_type, length in _get_parameters(element):
            if name in standard:
                arguments.append(standard[name])
            elif length:
                arguments.append(f"{prefix}_{self._stage_names[element]}_{name}")
            else:
                value = getattr(element, name)
                literal = f"{value:d}" if c_type == "int" else self._dialect.format_literal(value)
                arguments.append(f"/* {name} */ {literal}")
        return format_wrapped_list(f"{prefix}_{self._function_names[element]}(", arguments, ");", indent)

    def generate_stage_calls(self, calls: list[StageCall]) -> str:
        """Return the calls. Each reads its rows, applies its function, and writes its signal into z."""
        name, texts = self._dialect.name, []
        for call in calls:
            indent = 4 if call.repeat_count == 1 else 8
            lead, n = " " * indent, len(call.stage.rows)
            offset = format_signal_index(self._signals, call.signal_slice.start)
            stored_count = call.signal_slice.stop - call.signal_slice.start
            lines = [f"{lead}{name}_read(&s, z, {call.rows}, {n});"]
            result = "s.a" if is_unbounded(call.stage.element) else "s.out"
            if result == "s.out":
                lines.append(self.generate_element_call(call.stage.element, n, indent))
            lines.append(f"{lead}{name}_write(&s, {result}, z, {offset}, {stored_count});")
            if call.needs_u:
                lines.insert(0, f"{lead}{name}_hold(z, u);")
            if call.repeat_count > 1:
                lines = [f"    for (int pass = 0; pass < {call.repeat_count}; ++pass) {{", *lines, "    }"]
            texts.append("\n".join([f"    /* {call.name} */", *lines]))
        return "\n\n".join(texts)


def _get_parameters(element: Element) -> list[CParameter]:
    """Return the parameters of the exported function. A traced program has its constants inline."""
    parameters = element.get_c_function().parameters
    if isinstance(element, ProgramElement):
        return [parameter for parameter in parameters if parameter.name in ("a", "out")]
    return list(parameters)


def get_constant_arrays(element: Element) -> dict[str, Array]:
    """Return the element's real arrays that its exported function reads, by name."""
    return {
        name: getattr(element, name)
        for name, c_type, length in _get_parameters(element)
        if c_type == "real" and length and name not in STANDARD_PARAMETERS
    }


def _copy_function(name: str, dialect: Dialect, definitions: dict[str, str]) -> None:
    """Add a library function and its helpers to `definitions`, with the export's prefix and precision."""
    library = load_c_functions()

    def translate_token(match: re.Match[str]) -> str:
        identifier = match["identifier"]
        if match["array"]:
            return f"*{match['array']}"
        if identifier == "real":
            return dialect.real + (match["call"] or "")
        if match["call"] and identifier in MATH_FUNCTIONS:
            return f"{dialect.placeholders[identifier]}("
        if match["call"] and identifier in library:
            if identifier != name:
                _copy_function(identifier, dialect, definitions)
            return f"{dialect.name}_{identifier}("
        return match[0]

    if name not in definitions:
        definitions[name] = _C_TOKEN.sub(translate_token, OPERATION_BOUND.sub("", library[name].source))


def _generate_program_function(name: str, element: ProgramElement, dialect: Dialect) -> str:
    """Return a traced program as plain statements, which compile to faster code than the interpreter."""
    lines = [
        format_comment("These statements are derived from the plant's model."),
        f"static void {dialect.name}_{name}(const {dialect.real} *a, {dialect.real} *out)",
        "{",
        "    (void)a;",
        Template(element.c_statements(dialect.format_literal)).substitute(dialect.placeholders),
        "}",
    ]
    return "\n".join(lines)
