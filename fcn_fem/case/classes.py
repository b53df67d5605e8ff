"""Tables of a case file that stand for dataclasses, with the keys that their fields give.

`{ flux = "top", at = "offset" }` is `Flux("top", at="offset")`. The name of the class, in lower
case, is the key that picks it, and holds its first field; `true` leaves that at its default. The
other fields are keys of their own names, and each annotation gives the `Kind` of its key.

A field's `metadata={"case": False}` keeps it out of case files. `metadata={"case": "word"}` makes
it the field that picks the class, under the key `word`.
"""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import fcn_fem as fcn
from fcn_fem.case.kinds import DATA, NUMBER, NUMBERS, PLACE, SWITCH, TEXT, TRUE, Kind


@dataclass(frozen=True)
class Key:
    """`field` is None if the key only picks a class."""

    field: str | None
    kind: Kind
    is_required: bool = False


class Family:
    """The classes that one kind of table may stand for, such as all observables.

    `forms` has the key that picks each class, with its other keys. `kinds` has all keys. A `kind`
    is that of every field, whatever its annotation.
    """

    def __init__(self, classes: Iterable[type], kind: Kind | None = None) -> None:
        self._classes: dict[str, type] = {}
        self._keys: dict[str, dict[str, Key]] = {}
        for cls in classes:
            keys = _keys_of(cls, kind)
            if (form := next(iter(keys))) in self._classes:
                raise TypeError(f"{form!r} would pick both {self._classes[form]} and {cls}")
            self._classes[form], self._keys[form] = cls, keys
        self.forms = {form: tuple(keys)[1:] for form, keys in self._keys.items()}
        self.kinds = {form: keys[form].kind for form, keys in self._keys.items()}
        for keys in self._keys.values():
            self.kinds |= {name: key.kind for name, key in keys.items() if name not in self.kinds}

    def kinds_in(self, entry: Mapping[str, Any]) -> dict[str, Kind]:
        """Two classes may give one key different kinds, so the one that `entry` picks decides."""
        return self.kinds | {name: key.kind for name, key in self._keys_for(entry).items()}

    def missing_from(self, entry: Mapping[str, Any]) -> list[str]:
        keys = self._keys_for(entry)
        return [name for name, key in keys.items() if key.is_required and name not in entry]

    def key_of(self, entry: Mapping[str, Any], field: str) -> str | None:
        """The key that holds this field of the class that `entry` picks."""
        return next((n for n, key in self._keys_for(entry).items() if key.field == field), None)

    def keys_holding(self, field: str) -> list[str]:
        """The keys that hold a field of this name, in any class."""
        return [*dict.fromkeys(filter(None, (self.key_of({f: True}, field) for f in self.forms)))]

    def build(self, entry: Mapping[str, Any]) -> Any:
        """The object that a checked table stands for."""
        arguments = {}
        for name, key in self._keys_for(entry).items():
            if key.field and name in entry:
                if entry[name] is not True or key.kind is SWITCH:
                    arguments[key.field] = entry[name]
                elif key.is_required:  # a place that is `true` is the whole
                    arguments[key.field] = None
        return self._classes[str(picked(self.forms, entry))](**arguments)

    def _keys_for(self, entry: Mapping[str, Any]) -> dict[str, Key]:
        form = picked(self.forms, entry)
        return {} if form is None else self._keys[form]


def picked(forms: Mapping[str, tuple[str, ...]], entry: Mapping[str, Any]) -> str | None:
    """The key of `entry` that picks a form. One that another form there can use gives way."""
    present = [form for form in forms if form in entry]
    present.sort(key=lambda form: any(form in forms[other] for other in forms if other in entry))
    return present[0] if present else None


def exported_classes(home: str, method: str) -> list[type]:
    """The public dataclasses with this `method`, of the module or folder `home` of fcn_fem.

    Only `home` is imported, so reading a case does not load the rest of the package.
    """
    names = [name for name, at in fcn._HOME_OF.items() if f"{at}.".startswith(f"{home}.")]
    found = [getattr(fcn, name) for name in names]
    return [c for c in found if isinstance(c, type) and is_dataclass(c) and hasattr(c, method)]


def _keys_of(cls: type, kind: Kind | None) -> dict[str, Key]:
    """The key that picks the class comes first."""
    offered = [field for field in fields(cls) if field.init and field.metadata.get("case", True)]
    keys = {f.name: Key(f.name, kind or _kind(cls, f), _is_needed(f)) for f in offered}
    named = [(f.metadata["case"], f) for f in offered if isinstance(f.metadata.get("case"), str)]
    positional = [(cls.__name__.lower(), field) for field in offered if not field.kw_only]
    if not (named or positional):
        return {cls.__name__.lower(): Key(None, TRUE), **keys}
    form, field = (named or positional)[0]
    first = keys.pop(field.name)
    return {form: first if first.is_required else Key(field.name, first.kind.or_true()), **keys}


def _is_needed(field: Field[Any]) -> bool:
    return field.default is MISSING and field.default_factory is MISSING


def _kind(cls: type, field: Field[Any]) -> Kind:
    """What the annotation admits. Any other is taken for data, which the class checks itself."""
    # One field at a time, as the annotation of a field for Python alone may not be importable.
    alone = SimpleNamespace(__annotations__={field.name: field.type})
    hint = get_type_hints(alone, vars(sys.modules[cls.__module__]))[field.name]
    parts = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    types = {_plain_type(part) for part in parts} - {NoneType}
    kinds: dict[Kind, list[set[type]]] = {
        SWITCH: [{bool}],
        TEXT: [{str}],
        PLACE: [{str, int}],
        NUMBER: [{int}, {float}, {int, float}],
        NUMBERS: [{list}, {list, float}],
    }
    return next((kind for kind, unions in kinds.items() if types in unions), DATA)


def _plain_type(hint: Any) -> Any:
    """`list` for any sequence of numbers, and the type of the values for a Literal."""
    origin, inner = get_origin(hint), get_args(hint)
    if origin in (Sequence, list, tuple) and set(inner) <= {int, float, ...}:
        return list
    return type(inner[0]) if origin is Literal else hint
