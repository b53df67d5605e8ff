"""Case files as text, with a line for each key. tomli_w alone would move tables after the rest."""

from typing import Any

import tomli_w


def line(name: str, value: Any) -> str:
    """`name = value`, with whatever quotes TOML needs."""
    return f"{_key(name)} = {_inline(value)}"


def case_text(table: dict[str, dict[str, Any]]) -> str:
    """The keys keep their order, on which the formulas of [observe] depend."""
    sections: dict[str, dict[str, Any]] = {}
    for name, content in table.items():
        is_nested = name == "species"
        sections |= (
            {f"{name}.{_key(key)}": content[key] for key in content}
            if is_nested
            else {name: content}
        )
    return "\n".join(
        f"[{section}]\n" + "".join(f"{line(*entry)}\n" for entry in content.items())
        for section, content in sections.items()
    )


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(line(*entry) for entry in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()
