"""Saving the figures of `plotting`, with a checksum, so that each replaces only its like."""

import hashlib
import io
import os
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError, SolverError
from fcn_fem.io.files import Target, save
from fcn_fem.plotting.overview import overview_figure

PNG_START, PNG_END = b"\x89PNG\r\n\x1a\n", b"\0\0\0\0IEND\xaeB`\x82"
MARK = b"fcn-fem checksum "
# How each format holds a remark at its end. Readers of the raster formats stop before it.
REMARKS = {"svg": b"<!-- %s -->\n"} | dict.fromkeys(
    ["pdf", "ps", "eps", "pgf", "jpg", "jpeg", "tif", "tiff", "webp"], b"\n%% %s\n"
)
UNMARKED_DPI = 130


@dataclass(frozen=True)
class Picture:
    """A kind of picture. Release 0.1.0 wrote it with no checksum, in the `unmarked` pixel sizes."""

    kind: str
    unmarked: tuple[tuple[int, int], ...]

    def target(self, path: Path, overwrite: bool = False) -> Target:
        return Target(path, self.is_in, overwrite)

    def save(
        self, figure: Any, path: Any, overwrite: bool = False, failure: type[Exception] = InputError
    ) -> None:
        """Write a matplotlib figure to a path or an open file, as `savefig` does. For one rank."""
        if not isinstance(path, str | os.PathLike):
            figure.savefig(path)
            return
        if not _format(path := Path(path)):
            path = Path(f"{str(path).rstrip('.')}.{figure.canvas.get_default_filetype()}")
        content = self._marked(rendered(figure, _format(path)), _format(path))
        save({self.target(path, overwrite): content}, failure)

    def is_in(self, path: Path) -> bool:
        """Whether the file is such a picture, and has not been edited."""
        content, form = path.read_bytes(), _format(path)
        if MARK not in content:
            return self._is_unmarked(content)
        drawn = content[: -len(self._marked(b"", form))]
        if form == "png":
            drawn += PNG_END
        return content == self._marked(drawn, form)

    def _marked(self, drawn: bytes, form: str) -> bytes:
        mark = MARK + hashlib.sha256(self.kind.encode() + drawn).hexdigest().encode()
        if form != "png":
            return drawn + (REMARKS[form] % mark if form in REMARKS else b"")
        chunk = b"tEXtComment\0" + mark
        framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        return drawn.removesuffix(PNG_END) + framed + PNG_END

    def _is_unmarked(self, content: bytes) -> bool:
        per_metre = round(UNMARKED_DPI / 0.0254)
        return (
            content.startswith(PNG_START)
            and content.endswith(PNG_END)
            and b"tEXtSoftware\0Matplotlib" in content[:200]
            and b"pHYs" + struct.pack(">II", per_metre, per_metre) in content[:200]
            and struct.unpack(">II", content[16:24]) in self.unmarked
        )


OVERVIEW_PICTURE = Picture(
    "overview", ((1196, 598), (1196, 702), (1664, 598), (1664, 702), (2132, 702), (2600, 702))
)
CONVERGENCE_PICTURE = Picture("convergence", ((650, 546), (1300, 546)))
ANALYSIS_PICTURE = Picture("analysis", ((1690, 546),))


def draw_overview(path: Path, solution: Any, fields: dict[str, Any]) -> None:
    """Save the `overview_figure` of a run, which fails if that cannot be done. For one rank."""
    OVERVIEW_PICTURE.save(overview_figure(solution, fields), path, failure=SolverError)


def rendered(figure: Any, form: str) -> bytes:
    """The content of a file in a format such as "png", with no checksum."""
    content = io.BytesIO()
    figure.savefig(content, format=form)
    return content.getvalue()


def _format(path: Path) -> str:
    return path.suffix[1:].lower()
