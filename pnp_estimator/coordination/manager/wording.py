"""What the manager says of a window, and of a change that holds the next one up."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from pnp_estimator.coordination.manager.books import Books
from pnp_estimator.coordination.manager.ledger import Entry
from pnp_estimator.rounding import at_most


def window(plug_in: bool, begin: int, end: int, widest: Mapping[str, float]) -> str:
    """`widest` is the share of E that each estimator's bound may reach."""
    name = max(widest, key=widest.__getitem__)
    reach = f"at worst to {at_most(widest[name])} times E, at {name}"
    if widest[name] == math.inf:
        reach = f"no limit can be given beforehand, as {name} has no state_bound to rely on"
    return (
        f"Its links may be {'made' if plug_in else 'opened'} at any time from step {begin} to step "
        f"{end}. Meanwhile the bounds widen with the size of the states: {reach}."
    )


def still_under_way(books: Books, earlier: Entry, late: Sequence[str]) -> str:
    """`late` have yet to make the change `earlier`."""
    end, late = earlier.step + earlier.window, late or [earlier.name]
    who = ", ".join(books.peers[name].label for name in late)
    if any(beat.step > end + 1 for beat in books.beats(late).values()):
        return f"the plant has not reported the change of {earlier.name} to {who}"
    if earlier.window:
        return f"the window for {earlier.name} is open until step {end}"
    return (
        f"{who} has not yet reached step {end}, at which the change of {earlier.name} takes "
        "effect; is the plant paused?"
    )
