"""The step of the extended and the unscented filter: their kernel on all the rows at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...engine.compiler import Status, Value, entry
from ...engine.compiler.formula import ca
from ..state import FilterState
from ..step import FilterStep, Frame, Request
from .kernel import BeliefAccount, Variant, gaussian_kernel
from .prediction import EXHAUSTED, MOST_ATTEMPTS, STALLED, Limits, Moments


class GaussianState(FilterState):
    """The belief is a mean above the rows of a factor. It may reach past the bounds within which `mean` is."""

    belief: Value = entry("1 + states", "states")
    steps: Value = entry(2)  # as in `BeliefAccount`
    longest: Value = entry()
    forced: Value = entry(kind="whole")
    wild: Value = entry("sensors")  # each sensor's last reading if that was beyond its default gate, or else HUGE

    @property
    def stiff(self) -> bool:
        """Whether the exponential step has been needed."""
        return bool(self.steps[1] > 0)


@dataclass(frozen=True)
class GaussianStep(FilterStep):
    """If it is `linked`, it also fills the field of that name for the smoother."""

    state = GaussianState

    moments: Moments
    linked: bool
    gauged: bool

    def write(self, frame: Frame) -> Callable[[], None]:
        routine, kept, states = frame.routine, frame.kept, self.dynamics.states
        limits = routine.field("limits", "table", Limits.layout().size, precise=True)
        count = routine.variable(0)
        with routine.count(frame.count):
            routine.set((count, count + 1))
        if not (self.moments.adaptive or self.moments.exact):
            span = frame.rows.times[frame.count - 1].get() - frame.rows.starts.get()
            frame.ask(Request.PATIENCE, span > MOST_ATTEMPTS * Limits(*ca.vertsplit(limits.get())).step)

        by_row = frame.rows.named() | frame.track.named()
        arrays = by_row | {
            "count": routine.scratch("count", count),
            "gates": frame.gates,
            "limits": limits,
            "p": frame.params,
            "belief": kept.belief,
            "steps": kept.steps,
            "wild": kept.wild,
            "last wild": routine.field("new wild", "scratch", kept.wild.size),
            "account": routine.field("account", "scratch", BeliefAccount.layout().size),
            "last": routine.field("new belief", "scratch", kept.belief.size),
        }
        # A matrix has a record for each of its rows.
        records = dict.fromkeys(by_row, frame.count) | {"belief": 1 + states, "last": 1 + states}
        records[f"{frame.track.prefix}cov"] = frame.count * states
        if self.linked:
            arrays["linked"] = routine.field("linked", "result", (1 + 2 * states) * 2 * states, "rows")[frame.first]
            records["linked"] = frame.count * (1 + 2 * states)
        variant = Variant(solo=bool(frame.agenda), linked=self.linked, gauged=self.gauged)
        routine.launch("filter", gaussian_kernel(self.moments, self.bank, variant), arrays, records)

        account = BeliefAccount.layout().split(arrays["account"].get())
        frame.ask(Request.STIFF_STEPS, account.status == STALLED)
        routine.require(account.status != EXHAUSTED, Status.TOO_MANY_STEPS)
        routine.require(account.status == 0, Status.NOT_FINITE)

        def keep() -> None:
            kept.belief.copy(arrays["last"])
            kept.wild.copy(arrays["last wild"])
            kept.steps.put(account.steps)
            kept.longest.put(ca.fmax(kept.longest.get(), account.longest))
            kept.forced.put(kept.forced.get() + account.forced)

        return keep
