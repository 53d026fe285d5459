"""Error bounds E with which a network certifies, and has room for a plug-in.

For fixed gains, what a subsystem needs of its E is linear in its parents' E. So the choice
alternates: design for the present E, then take the least E of which those gains use only a share.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pnp_estimator.calibration.channels import reach
from pnp_estimator.calibration.log import Progress, every_subsystem
from pnp_estimator.calibration.ranges import is_box
from pnp_estimator.calibration.revision import revised, rounded_up
from pnp_estimator.design.gains import coupling_matrix, outside_sources, side_by_side
from pnp_estimator.design.network import run_jobs
from pnp_estimator.design.result import Design, Job
from pnp_estimator.errors import InfeasibleError
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.network import Network
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.model.zonotope import Zonotope

USAGES = (0.5, 0.7, 0.85, 0.95)  # The first that the couplings allow is the aim.
_ROUNDS = 12
_SETTLED = 0.1

Sizes = dict[str, Array]  # Multiples of the present E: one for each state of a box, or just one.


@dataclass(frozen=True, eq=False)
class Choice:
    """The scenario with its E, and each subsystem's largest usage in any wiring that it covers."""

    scenario: Scenario
    usage: Mapping[str, float]
    note: str = ""


def choose_error_bounds(scenario: Scenario, free: Collection[str], progress: Progress) -> Choice:
    """Choose the E of `free`, starting from those in the scenario. Others only grow, if they must.

    The network is to certify at the start, after each change of the schedule, and with everyone
    plugged in; or else at the start alone. Raises InfeasibleError with what prevents even that.
    """
    try:
        return _choose(scenario, free, progress, later=True)
    except InfeasibleError as error:
        if len(_wirings(scenario, later=True)) == 1:
            raise
        choice = _choose(scenario, free, progress, later=False)
        note = f"The network certifies as it starts, but a later change will be refused: {error}"
        return replace(choice, note=note)


def _wirings(scenario: Scenario, later: bool) -> list[Network]:
    networks = [scenario.network]
    if later:
        for event in scenario.schedule:
            networks.append(networks[-1].after(event.change))
        if not all(s.plugged for s in networks[-1].subsystems):
            everyone = tuple(replace(s, plugged=True) for s in networks[-1].subsystems)
            networks.append(replace(networks[-1], subsystems=everyone))
    return networks


def _choose(scenario: Scenario, free: Collection[str], progress: Progress, later: bool) -> Choice:
    stated = {name: s.error_bound for name, s in every_subsystem(scenario).items()}
    best, designs = None, []
    for _ in range(_ROUNDS):
        jobs = {
            repr((name, *network.parents(name))): Job(network.local(name), scenario.design)
            for network in _wirings(scenario, later)
            for name in network.plugged
        }
        designs = list(run_jobs(jobs, lambda _: progress()).values())
        usage: dict[str, float] = {}
        for design in designs:
            name = design.model.subsystem.name
            if np.isinf(design.certificate.usage):
                if best:
                    return best
                raise InfeasibleError(f"{name}: {design.reason}")
            usage[name] = max(design.certificate.usage, usage.get(name, 0))
        needs = _Needs(designs, scenario.design.method == "lq")
        least: Sizes = {
            name: _size(stated[name]) / _size(E) for name, E in needs.E.items() if name not in free
        }
        sizes = needs.sizes(least)
        if all(design.feasible for design in designs):
            untouched = all(np.allclose(size, 1) for size in least.values())
            best = Choice(scenario, usage)
            change = max((np.abs(np.log(size)).max() for size in sizes.values()), default=0)
            if change < _SETTLED or (untouched and len(least) == len(usage)):
                break
        changes = {
            name: {
                "error_bound": stated[name]
                if name in least and np.allclose(size, least[name])
                else _scaled(needs.E[name], size)
            }
            for name, size in sizes.items()
        }
        scenario = revised(scenario, changes)
    if best is None:
        raise InfeasibleError(needs.obstacle() or _refusals(designs))
    return best


def _refusals(designs: list[Design]) -> str:
    return "\n".join(f"{d.model.subsystem.name}: {d.reason}" for d in designs if not d.feasible)


def _size(E: Zonotope) -> Array:
    return E.half_widths if is_box(E) else E.half_widths[:1]


def _scaled(E: Zonotope, size: Array) -> Zonotope:
    if is_box(E):
        return Zonotope(np.diag(rounded_up(E.half_widths * size)))
    return Zonotope(E.generators * size)


class _Needs:
    """With the gains of `designs`, each takes ``own + sum(parents[j] @ size of j)`` of its E."""

    def __init__(self, designs: list[Design], lq: bool) -> None:
        self.E = {d.model.subsystem.name: d.model.subsystem.error_bound for d in designs}
        self.designs = designs
        self.terms = [self._linear(design, lq) for design in designs]

    def _linear(self, design: Design, lq: bool) -> tuple[str, Array, dict[str, Array]]:
        model, gains, c = design.model, design.gains, design.certificate
        E, A = model.subsystem.error_bound, model.A + gains.L @ model.C
        H = np.diag(1 / E.half_widths) if is_box(E) else E.facets
        if lq and c.usage > 0:  # The paper's test asks for more than usage does.
            H = H * max(c.beta, c.gamma) / c.usage
        own = reach(H, A, side_by_side(len(A), *outside_sources(model, gains).values())).sum(axis=1)
        parents = {}
        for j in model.parents:
            box, X = is_box(self.E[j]), coupling_matrix(model, gains, j)
            parents[j] = reach(H, A, X * self.E[j].half_widths if box else X @ self.E[j].generators)
            parents[j] = parents[j] if box else parents[j].sum(axis=1, keepdims=True)
        return model.subsystem.name, own, parents

    def _taken(self, sizes: Sizes, outside: float = 1.0) -> Sizes:
        taken: Sizes = {name: np.zeros(len(size)) for name, size in sizes.items()}
        for name, own, parents in self.terms:
            need = outside * own + sum(M @ sizes[j] for j, M in parents.items())
            taken[name] = np.maximum(taken[name], need if is_box(self.E[name]) else need.max())
        return taken

    def _settle(self, usage: float, least: Sizes, held: Collection[str]) -> Sizes | None:
        """Return the least sizes, from `least` up, that are used to `usage`. `held` ones stay."""
        sizes = {name: least.get(name, np.zeros(len(_size(E)))) for name, E in self.E.items()}
        floor = dict(sizes)
        for _ in range(len(sizes) + (400 if usage == USAGES[-1] else 30)):
            taken = self._taken(sizes)
            new = {
                n: floor[n] if n in held else np.maximum(taken[n] / usage, floor[n]) for n in sizes
            }
            if max(size.max() for size in new.values()) > 1e30:
                break
            if all(np.allclose(new[name], sizes[name], rtol=2e-3, atol=0) for name in sizes):
                if all(size.all() for size in new.values()):
                    fits = all((taken[name] < 0.99 * new[name]).all() for name in held)
                    return new if fits else None
                # Nothing drives these states, so any E would do, and the present one stays.
                floor = {name: np.where(new[name] > 0, floor[name], 1.0) for name in sizes}
            sizes = new
        return None

    def sizes(self, least: Sizes) -> Sizes:
        """Return the next E. The stated ones, in `least`, grow only if no room can be spared."""
        for held in (least, ()) if least else ((),):
            for usage in USAGES:
                if sizes := self._settle(usage, least, held):
                    return sizes
        # The errors feed each other. Wider bounds make the next gains go for the couplings alone.
        sizes = self._loop()[1]
        return {name: np.maximum(4 * size, least.get(name, 0)) for name, size in sizes.items()}

    def _loop(self) -> tuple[float, Sizes]:
        """Return the gain of the loop through the couplings, and the sizes that attain it."""
        sizes: Sizes = {name: np.ones(len(_size(E))) for name, E in self.E.items()}
        for _ in range(100):
            taken = self._taken(sizes, outside=0)
            gain = max(float((taken[name] + sizes[name]).max()) for name in sizes)
            sizes = {name: (taken[name] + sizes[name]) / gain for name in sizes}
        return gain - 1, {name: np.maximum(size, 0.05) for name, size in sizes.items()}

    def obstacle(self) -> str:
        """Name the link that does most to keep the errors feeding each other, if they do."""
        gain, sizes = self._loop()
        if gain < USAGES[-1] - 0.05:
            return ""
        links = [
            (
                (M * sizes[j] / sizes[name][:, None] if is_box(self.E[name]) else M * sizes[j]),
                name,
                j,
            )
            for name, _, parents in self.terms
            for j, M in parents.items()
        ]
        shares, name, j = max(
            links, key=lambda link: link[0].sum(axis=1).max() * sizes[link[1]].max()
        )
        parent = next(d.model.subsystem for d in self.designs if d.model.subsystem.name == j)
        state = parent.state_names[int(shares.max(axis=0).argmax())]
        return (
            "no error bounds certify, however wide: the subsystems' errors feed each other with a "
            f"gain of {gain:.2f}, which must be well below 1. The link from {j} to {name} passes "
            f"on the most, through the state {state} of {j}. Measure that state and let {name} use "
            f"the output, add a sensor to {name}, weaken the link, or make the two one subsystem"
        )
