"""Rendering a self-contained HTML page."""

from pathlib import Path
from typing import Any

import jinja2

from bayesepi.files import PathLike, whole_file
from bayesepi.version import __version__


def write_page(template: str, path: PathLike, **content: Any) -> Path:
    """Fill a template, escaping everything that is not marked safe, and write the file whole."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template(template).render(version=__version__, **content)
    with whole_file(path) as draft:
        draft.write_text(html, encoding="utf-8")
    return Path(path)
