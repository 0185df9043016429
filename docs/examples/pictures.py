"""Draw the manual's pictures, by running the code that stands above each one."""

import re
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n[^`]*```\n)?(?:\n!\[[^\]]*\]\(([^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)

for page in (
    DOCS / name for name in ("plots.md", "effects.md", "latent-classes.md", "studies/trial.md")
):
    namespace = {}
    for code, picture in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(code, namespace)
        if picture:
            pyplot.gcf().savefig(page.parent / picture, dpi=80)
