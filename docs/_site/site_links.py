"""Links that are written for the repository are made to work on the site."""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

_LINK = re.compile(r"\[([^\[\]]*)\]\(([\w./-]+)(#[^)\s]*)?\)")


def _relinked(text: str, folder: Path, docs: Path) -> str:
    """Rewrite the links of a page in `folder` from the root of the site.

    A link to a folder, or to a page outside the manual, keeps only its words. Any other file
    becomes a download. A broken link is left for Sphinx to report.
    """

    def rewrite(link: re.Match[str]) -> str:
        words, target, anchor = link[1], (folder / link[2]).resolve(), link[3] or ""
        if not target.exists():
            return link[0]
        if target.is_dir() or (target.suffix == ".md" and docs not in target.parents):
            return words
        return f"[{words}](/{Path(os.path.relpath(target, docs)).as_posix()}{anchor})"

    return _LINK.sub(rewrite, text)


def _on_page(app: Sphinx, docname: str, source: list[str]) -> None:
    docs = Path(app.srcdir).resolve()
    source[0] = _relinked(source[0], (docs / docname).parent, docs)


def setup(app: Sphinx) -> ExtensionMetadata:
    """Rewrite each page as it is read."""
    app.connect("source-read", _on_page)
    return {"parallel_read_safe": True}
