"""What an analysis did, and what it doubts, as records. Users see each as a sentence."""

from typing import Literal, NamedTuple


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

    def shown(self) -> list[str]:
        """Each note once, as users read it."""
        return [note.shown() for note in dict.fromkeys(self)]
