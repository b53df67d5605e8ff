"""Case files as text, with a line for each key. tomli_w alone would move tables after the rest."""

from typing import Any

import tomli_w


def line(name: str, value: Any) -> str:
    """`name = value`, with whatever quotes TOML needs."""
    return tomli_w.dumps({name: 0}).removesuffix("0\n") + _inline(value)


def case_text(table: dict[str, dict[str, Any]]) -> str:
    """The keys keep their order, on which the formulas of [observe] depend."""
    return "\n".join(
        f"[{section}]\n" + "".join(f"{line(*entry)}\n" for entry in content.items())
        for section, content in table.items()
    )


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(line(*entry) for entry in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()
