"""A MkDocs hook that runs each notebook under docs/ and makes a page of it with its outputs.

A page is Markdown that keeps the notebook's path. So it has the site's theme and search, other
pages link to it as `NAME.ipynb`, and a strict build checks its own links.
"""

import os
import time
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbconvert import MarkdownExporter

log = get_plugin_logger("notebooks")

CELL_SECONDS = 900
# Python shows a warning with the path and the line that raised it, which are of no use to a reader.
STARTUP = (
    "import warnings; "
    "warnings.formatwarning = lambda text, kind, *_, **__: f'{kind.__name__}: {text}\\n'"
)
TEMPLATE = """
{% extends "markdown/index.md.j2" %}
{% block stream %}
<pre class="output {{ output.name }}">{{ output.text | trim("\n") | e }}</pre>
{% endblock stream %}
{% block data_text scoped %}
<pre class="output">{{ output.data["text/plain"] | e }}</pre>
{% endblock data_text %}
{% block data_html scoped %}
<div class="output">{{ output.data["text/html"] }}</div>
{% endblock data_html %}
{% block data_png %}
![{{ cell.metadata.alt }}]({{ output.metadata.filenames["image/png"] | path2url }})
{% endblock data_png %}
"""


class NotebookPage(File):
    def is_documentation_page(self) -> bool:
        return True


def run(path: Path) -> nbformat.NotebookNode:
    """The notebook with its outputs, from a fresh kernel in its own folder."""
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        log.warning(f"{path.name} holds outputs. Clear them before you commit it.")
    # With no folders to search, the kernel is this Python and not one that the user has registered.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook,
        km=manager,
        timeout=CELL_SECONDS,
        force_raise_errors=True,
        coalesce_streams=True,
        extra_arguments=[f"--IPKernelApp.exec_lines={STARTUP}"],
    )
    started = time.monotonic()
    try:
        with TemporaryDirectory() as sockets:
            # Private socket files need no open port. Windows has none.
            if os.name == "posix":
                manager.transport, manager.ip = "ipc", f"{sockets}/kernel"
            client.execute(cwd=path.parent, cleanup_kc=True)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        raise PluginError(f"{path.name} failed.\n{error}") from error
    log.info(f"Ran {path.name} in {time.monotonic() - started:.0f} s")
    return notebook


def on_files(files: Files, config: MkDocsConfig) -> Files:
    exporter = MarkdownExporter(raw_template=TEMPLATE)
    for source in [file for file in files if file.src_uri.endswith(".ipynb")]:
        uri = PurePosixPath(source.src_uri)
        text, resources = exporter.from_notebook_node(
            run(Path(source.abs_src_path)), {"output_files_dir": uri.stem}
        )
        page = NotebookPage(source.src_uri, None, config.site_dir, config.use_directory_urls)
        page.content_string = text
        files.remove(source)
        files.append(page)
        for name, image in resources["outputs"].items():
            figure = File(str(uri.parent / name), None, config.site_dir, config.use_directory_urls)
            figure.content_bytes = image
            files.append(figure)
    return files
