"""Write the table of settings into docs/deployment.md. `make format` runs this."""

import re
from pathlib import Path

from contribution_bounding.settings import SETTINGS

PAGE = Path(__file__).resolve().parents[1] / "docs" / "deployment.md"
HEADER = "| Name | Default | Meaning |\n|---|---|---|\n"


def render_page() -> str:
    """Return the page with its table as the settings are declared now."""
    rows = (
        f"| `{name}` | {f'`{item.default}`' if item.default else ''} | {item.meaning} |\n"
        for name, item in SETTINGS.items()
    )
    before, _, after = PAGE.read_text().partition(HEADER)
    return before + HEADER + "".join(rows) + re.sub(r"\A(\|.*\n)*", "", after)


if __name__ == "__main__":
    PAGE.write_text(render_page())
