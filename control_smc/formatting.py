"""Format numbers and tables as plain text or HTML. Users' labels are never interpreted as markup."""

import html
import math
from collections.abc import Iterable, Sequence


def format_roots(roots: Iterable[complex], max_count: int = 8) -> str:
    """List at most `max_count` poles or zeros. A conjugate pair is one entry."""
    entries = []
    for root in roots:
        if abs(root.imag) <= 1e-5 * abs(root):
            entries.append(f"{root.real + 0.0:.5g}")
        elif root.imag > 0:
            entries.append(f"{root.real + 0.0:.5g} +/- {root.imag:.5g}j")
    if len(entries) > max_count:
        entries[max_count:] = [f"and {len(entries) - max_count} more"]
    return ", ".join(entries) or "none"


def format_count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def format_single_line(name: object) -> str:
    """Replace line breaks and terminal control codes in `name` with spaces."""
    return "".join(character if character.isprintable() else " " for character in str(name))


def format_text_table(rows: Sequence[Sequence[str]]) -> str:
    """Align `rows` in columns: the first, which holds names, to the left, and the others to the right."""
    cells = [[format_single_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:], strict=True)]).rstrip()
        for row in cells
    )


def format_html_table(rows: Sequence[Sequence[str]], caption: str) -> str:
    def format_row(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    # The classes stop notebooks from typesetting a name that contains dollar signs.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(caption)}</caption>'
        f"<thead>{format_row(rows[0], 'th')}</thead>"
        f"<tbody>{''.join(format_row(row, 'td') for row in rows[1:])}</tbody></table>"
    )


def format_numbers(values: Iterable[float], max_count: int = 8) -> str:
    """Format one number without brackets, or at most `max_count` numbers as a list."""
    entries = [f"{value + 0.0:.4g}" for value in values]
    if len(entries) > max_count:
        entries[max_count:] = ["..."]
    return entries[0] if len(entries) == 1 else f"[{', '.join(entries)}]"


def round_up(value: float) -> float:
    """Round up to two significant digits, so that a suggested minimum is still valid as printed."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.ceil(value / 10.0**exponent - 1e-9)}e{exponent}")
