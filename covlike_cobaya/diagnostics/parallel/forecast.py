"""Telling the user at the start about how many calls a command makes, and how long they take."""

from dataclasses import dataclass

from covlike_cobaya.diagnostics.parallel.caller import Caller
from covlike_cobaya.diagnostics.parallel.progress import duration, roughly, say

#: Calls that take less time than this are not worth a message of their own.
_QUICK_SECONDS = 2


@dataclass(frozen=True)
class Forecast:
    """About how many calls lie ahead, and how many of them change a slow parameter."""

    n_calls: int
    n_slow_calls: int
    #: A sentence on other work. With it, the forecast is shown even if the calls are quick.
    other_work: str = ""

    def __add__(self, later: "Forecast") -> "Forecast":
        return Forecast(
            self.n_calls + later.n_calls,
            self.n_slow_calls + later.n_slow_calls,
            self.other_work + later.other_work,
        )

    def show(self, caller: Caller, workers: int, has_cache: bool) -> None:
        """Print it, with the time that the ``caller`` has measured."""
        seconds = caller.seconds_for(self.n_calls, self.n_slow_calls) / workers
        if seconds < _QUICK_SECONDS and not self.other_work:
            return
        calls = f"Expect about {roughly(self.n_calls)} model calls"
        if self.n_slow_calls < self.n_calls:
            calls += f", {roughly(self.n_slow_calls)} of them slow"
        time = f"They take about {duration(seconds)}"
        if has_cache:
            time += ", less those that the cache holds"
        say(f"{calls}. {time}. {self.other_work}".rstrip())
