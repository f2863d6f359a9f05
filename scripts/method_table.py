"""Write the manual's table of which methods batch, and which of their inputs get gradients.

python scripts/method_table.py
"""

from pathlib import Path

from hydra.utils import get_object

from sharpnet.config import catalog

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "methods" / "batches-and-gradients.md"
HEADING = "| Method | Batches | On the host | Gradients reach | Through the fit |\n|---|---|---|---|---|\n"


def row(name: str) -> str:
    """A method's line of the table, from what its class declares."""
    method = get_object(catalog.config(name)["_target_"])
    passes = {role: method.guide_gradients if role == "guides" else method.extra_gradients for role in method.takes}
    reached = ["coarse", *(role for role in passes if passes[role])]
    batches, through_fit = ("yes" if flag else "no" for flag in (method.batches, method.differentiable))
    return f"| `{name}` | {batches} | {', '.join(method.host_stages)} | {', '.join(reached)} | {through_fit} |"


def main() -> None:
    """Replace the table, which ends the page."""
    text = PAGE.read_text(encoding="utf-8").partition(HEADING)[0]
    PAGE.write_text(text + HEADING + "".join(f"{row(name)}\n" for name in catalog.names()), encoding="utf-8")


if __name__ == "__main__":
    main()
