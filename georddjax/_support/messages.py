"""What users read: the wording of errors, the notes of an analysis, and its progress bars."""

import difflib
import math
import sys
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

from tqdm import tqdm


class Message(str):
    """Text for users of the library that carries a twin for users of the command.

    Join it to other text with `+`, which keeps both. An f-string keeps only the library's.
    """

    for_command: str

    def __new__(cls, for_library: str, for_command: str = "") -> Self:
        message = super().__new__(cls, for_library)
        message.for_command = for_command
        return message

    def __add__(self, other: str) -> "Message":
        return Message(f"{self}{other}", self.for_command + in_command_terms(other))

    def __radd__(self, other: str) -> "Message":
        return Message(f"{other}{self}", other + self.for_command)


def option(name: str, value: str | bool | None = None) -> Message:
    """An argument, or the flag of the same name, with a value to give it."""
    flag = "--" + name.removeprefix("n_").replace("_", "-")
    if isinstance(value, str):
        return Message(f'{name}="{value}"', f"{flag} {value}")
    return Message(name if value is None else f"{name}={value}", flag)


def rule_switch(rule: str, on: bool) -> Message:
    """How to force a rule, or turn it off."""
    return Message(f'rules={{"{rule}": {on}}}', f"--rules {rule}={'on' if on else 'off'}")


def in_command_terms(text: str) -> str:
    """A message as the command prints it."""
    return getattr(text, "for_command", text)


def message_of(error: BaseException) -> str:
    """An error's text, with its twin if it has one."""
    return next((part for part in error.args if isinstance(part, Message)), str(error))


def counted(count: Any, noun: str) -> str:
    """Such as "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, quoted."""
    texts = [repr(str(value)) for value in values]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if texts[most:] else "")


def suggestion(wanted: Any, options: Iterable[Any]) -> str:
    """A sentence that lists the near matches, or some of the options if none is near."""
    by_lower = {str(option).lower(): option for option in options}
    near = difflib.get_close_matches(str(wanted).lower(), by_lower, n=5, cutoff=0.5)
    if near:
        return f"Did you mean {listed(by_lower[name] for name in near)}?"
    return f"The choices are {listed(by_lower.values(), 40)}."


def number(value: Any) -> str:
    """Four significant digits, with large numbers written out."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def percent(share: float) -> str:
    """Such as "95%" and "99.5%"."""
    return f"{100 * share:g}%"


def rounded(value: float, error: float) -> str:
    """A value to the second significant digit of its standard error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return number(value)
    places = 1 - math.floor(math.log10(float(f"{error:.1e}")))
    value = round(value, places) + 0.0  # without a sign on 0
    if -9 < places < 8:
        return f"{value:,.{max(places, 0)}f}"
    return f"{value:.{min(places + math.floor(math.log10(abs(value))), 9)}e}" if value else "0"


def length_unit(size: float, unit: str) -> tuple[float, str]:
    """The unit in which to give lengths of about this size, as a multiple of `unit`; its name."""
    factor, name = {"m": (1000, "km"), "ft": (5280, "miles")}.get(unit, (1, unit))
    return (factor, name) if size >= 2 * factor else (1, unit)


def length(value: float, unit: str) -> str:
    """Such as "350 m" and "4.52 miles"."""
    factor, name = length_unit(value, unit)
    return f"{number(float(f'{value / factor:.3g}'))} {name}"


class Note(NamedTuple):
    """One remark. A note on the choice of rows names the rule that made it."""

    text: str
    rule: str = ""
    severity: Literal["note", "warning"] = "note"

    def shown(self) -> str:
        """As users read it."""
        opening = "Warning: " if self.severity == "warning" else ""
        return opening + self.text + (f" [rule: {self.rule}]" if self.rule else "")


class Notes(list[Note]):
    """The notes of one analysis, in the order in which its steps made them."""

    def add(self, text: str, rule: str = "") -> None:
        """Say what was done."""
        self.append(Note(text, rule))

    def warn(self, text: str, rule: str = "") -> None:
        """Say why a result may be wrong."""
        self.append(Note(text, rule, "warning"))

    def warn_of(self, *doubts: str) -> None:
        """A warning for each."""
        self.extend(Note(doubt, severity="warning") for doubt in doubts)

    def shown(self) -> list[str]:
        """Each note once, as users read it."""
        return [note.shown() for note in dict.fromkeys(self)]


def progress_bar(label: str, total: int | None, show: bool | None) -> tqdm:
    """A bar on standard error. For None, it shows only in a terminal or a notebook."""
    if show is None and "ipykernel" in sys.modules:
        show = True
    hide = None if show is None else not show
    return tqdm(desc=label, total=total, disable=hide, leave=False, unit=" steps")
