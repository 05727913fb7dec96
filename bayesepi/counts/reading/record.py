"""The account of how a source was read."""

from dataclasses import dataclass, field


@dataclass
class Record:
    """Facts for `inspect`, and the notices that every user must see."""

    facts: dict[str, str] = field(default_factory=dict)
    used: dict[str, str] = field(default_factory=dict)
    ignored: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        """Add a notice, once."""
        if text not in self.notices:
            self.notices.append(text)
