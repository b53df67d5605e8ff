"""The lower rows of a header: units, replicates, and means with their deviations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from fcn_fem.io.tables.units import as_unit, name_and_unit

DEVIATION = (
    r"(?:sd|s_d|std|stdev|st_dev|std_dev|stddev|standard_deviation|standard_error|sigma|σ|se|sem"
    r"|err|error|±|±_sd|±_se|±_sem)"
)
MEAN = r"mean|average|avg|ave|value"
NUMBERED = re.compile(r"(?:(.*?)_?)(\d+)|(?:(.+)_)?([a-z]|[ivx]+)")
REPLICATE = r"|r|s|n|y|no|rep|repl|replicate|repeat|run|trial|sample|specimen|tablet|vessel|well"
CONDITION = r"ph|[txyzc]|temp\w*|day|week|depth|position|probe|dose|conc\w*|formulation|f|layer"


@dataclass(frozen=True)
class Label:
    """What stands below a title. `text` is without its unit."""

    text: str = ""
    unit: str = ""

    @property
    def is_mean(self) -> bool:
        return bool(re.fullmatch(MEAN, key(self.text)))

    @property
    def is_deviation(self) -> bool:
        return bool(re.fullmatch(DEVIATION, key(self.text))) and "%" not in self.text

    @property
    def numbering(self) -> tuple[str, str] | None:
        """The word and the number of a label such as `rep 2`, `B` or `III`."""
        match = NUMBERED.fullmatch(key(self.text))
        if not match or self.is_deviation or key(self.text) == "n":
            return None
        return match[1] or match[3] or "", match[2] or match[4]


def read_labels(rows: Sequence[Sequence[str]], time: int) -> list[Label]:
    """A label for each column of these rows, which are of one length."""
    texts: list[list[str]] = [[] for _ in rows[0]]
    units: list[list[str]] = [[] for _ in rows[0]]
    for row in rows:
        words = {found[0] for c in row if as_unit(c) is None and (found := Label(c).numbering)}
        for i, cell in enumerate(row):
            # D beside C is no day, nor is min beside max a minute.
            found = Label(cell).numbering
            is_text = (found and found[0] in words) or (cell == "min" and "max" in row)
            unit = None if is_text and i != time else as_unit(cell)
            (texts if unit is None else units)[i].append(cell if unit is None else unit)
    split = (name_and_unit(" ".join(parts)) for parts in texts)
    return [
        Label(text, unit or " ".join(filter(None, own)))
        for (text, unit), own in zip(split, units, strict=True)
    ]


def key(name: str) -> str:
    """A name without its letter case and punctuation."""
    return "_".join(re.findall(r"[^\W_]+|±", name.casefold()))


def replicates(labels: dict[int, Label]) -> list[int]:
    """The columns whose labels count repeats of one measurement, and not its conditions."""
    numbered = {i: found for i, label in labels.items() if (found := label.numbering)}
    words, numbers = {word for word, _ in numbered.values()}, [n for _, n in numbered.values()]
    if len(words) != 1 or len(set(numbers)) < len(numbers):
        return []
    (word,) = words
    is_counted = [n.lstrip("0") for n in numbers] == [str(n + 1) for n in range(len(numbers))]
    is_counted |= all(map(str.isalpha, numbers))
    if is_counted:
        return list(numbered) if word == "y" or not re.fullmatch(CONDITION, word) else []
    return list(numbered) if word and re.fullmatch(REPLICATE, word) else []
