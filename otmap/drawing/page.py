"""The parts of a report: one HTML file that needs no network, in which all text is escaped."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from matplotlib.figure import Figure

from otmap._runtime.host import quiet


def page(title: str, parts: Iterable[str]) -> str:
    template = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.substitute(title=escape(title), body="\n".join(parts))


def table(header: Sequence[str], rows: Iterable[Iterable[tuple[str, Any]]]) -> str:
    """Each cell is its text, and the value that it sorts by."""
    head = "".join(f"<th><button>{escape(name)}</button></th>" for name in header)
    body = "\n".join(f"<tr>{''.join(_cell(*cell) for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _cell(text: str, value: Any) -> str:
    number = "" if isinstance(value, str) else f' data-number="{float(value)}"'
    return f"<td{number}>{escape(text)}</td>"


def image(png: str, caption: str) -> str:
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{escape(png)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def encoded(figure: Figure, dpi: int = 90) -> str:
    """As a PNG in base 64."""
    png = io.BytesIO()
    # A name may have characters that the font lacks.
    with quiet():
        figure.savefig(png, format="png", dpi=dpi)
    return base64.b64encode(png.getvalue()).decode()


def save_pdf(figure: Figure, path: Path) -> None:
    """Without a date, so that the same figure gives the same file."""
    with quiet():
        figure.savefig(path, metadata={"CreationDate": None})
