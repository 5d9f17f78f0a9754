"""When a scene was taken, how exactly that is known, and what says so."""

import calendar
from datetime import date, datetime, timedelta
from typing import Literal, NamedTuple

# In order of trust. "file" is a tag that says when the file was written.
DateSource = Literal["option", "metadata", "name", "folder", "file"]
Precision = Literal["year", "month", "day", "time"]


class Dating(NamedTuple):
    """`time` is the first moment of the year, month or day, where no more is known."""

    time: datetime
    precision: Precision
    source: DateSource

    @classmethod
    def at(cls, time: datetime, source: DateSource) -> "Dating":
        """A time of midnight is taken to mean the whole day."""
        is_midnight = time.time() == datetime.min.time()
        return cls(time, "day" if is_midnight else "time", source)

    def __str__(self) -> str:
        length = {"year": 4, "month": 7, "day": 10, "time": 19}[self.precision]
        return self.time.isoformat(" ")[:length]

    def agrees_with(self, other: "Dating", slack: timedelta = timedelta()) -> bool:
        """Whether both can be true of one scene: 5 June agrees with 10:30 on that day."""
        stated = ("option", "metadata")
        if self.source == other.source and self.source in stated:
            return abs(self.time - other.time) <= slack
        shared = min(len(str(self)), len(str(other)))
        return str(self)[:shared] == str(other)[:shared] or abs(self.time - other.time) <= slack

    @property
    def last_day(self) -> date:
        """The last day that it may mean."""
        year, month = self.time.year, 12 if self.precision == "year" else self.time.month
        if self.precision in ("year", "month"):
            return date(year, month, calendar.monthrange(year, month)[1])
        return self.time.date()
