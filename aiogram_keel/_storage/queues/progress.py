"""What the next process must know of an update, as JSON: in the column `remains`, or in a file."""

import json
from dataclasses import dataclass, field, fields
from typing import Any, Self

Call = dict[str, Any]  # a Bot API method, with its parameters and files


@dataclass(slots=True)
class Progress:
    mark: str | None = None  # the name of the handler that must not run again
    reported: bool = False  # nor must its error handler
    spent: bool = False  # a call such as a gift may have been made since the row was written
    call: Call | None = None  # the answer that the handler has returned
    calls: list[Call] = field(default_factory=list)  # those that are waiting
    tried: Call | None = None  # an answer that must not be sent twice
    fsm: dict[str, str | None] = field(default_factory=dict)  # changes that are not stored yet
    fsm_shared: dict[str, list[str | None]] = field(default_factory=dict)  # stored early: old, new
    album: list[str] = field(default_factory=list)  # the payloads of the items that it collected

    @classmethod
    def parse(cls, text: str | None) -> Self:
        """Raise ValueError if it is damaged."""
        if not isinstance(found := json.loads(text or "{}"), dict):
            raise ValueError("The stored progress of this update is not a JSON object")
        return cls(**{each.name: found[each.name] for each in fields(cls) if found.get(each.name)})

    def dumps(self) -> str:
        return json.dumps(
            {each.name: v for each in fields(self) if (v := getattr(self, each.name))}
        )
