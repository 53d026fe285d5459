"""Many designs at once, offline."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future

from pnp_estimator.design.local import run_job
from pnp_estimator.design.pool import DesignPool
from pnp_estimator.design.result import Design, Job
from pnp_estimator.errors import ModelWarning
from pnp_estimator.model.network import Network
from pnp_estimator.model.notes import likely_mistakes
from pnp_estimator.model.scenario import DesignOptions
from pnp_estimator.threads import cores

_WORTH_A_POOL = 1.0  # Seconds of work left; a worker takes over half of that to start.


def design_network(
    network: Network,
    options: DesignOptions | None = None,
    *,
    progress: Callable[[Design], None] | None = None,
) -> dict[str, Design]:
    """Design and certify the estimator of every plugged subsystem.

    Each design sees only its own subsystem and the bounds of its parents.

    Parameters
    ----------
    network : Network
    options : DesignOptions, optional
    progress : callable, optional
        Is called with each `Design` as it is done.

    Returns
    -------
    dict of str to Design
        Also those that are not feasible, each with its `reason`.

    Examples
    --------
    >>> from pnp_estimator import design_network, load_scenario
    >>> designs = design_network(load_scenario("quadruple_tank").network)
    >>> {name: design.feasible for name, design in designs.items()}
    {'pump1': True, 'pump2': True}
    """
    for mistake in likely_mistakes(network):
        warnings.warn(mistake, ModelWarning, stacklevel=2)
    chosen = options or DesignOptions()
    return run_jobs({name: Job(network.local(name), chosen) for name in network.plugged}, progress)


def run_jobs(
    jobs: Mapping[str, Job], progress: Callable[[Design], None] | None = None
) -> dict[str, Design]:
    """Work through the jobs here, while other cores take long queues from the far end."""
    names, designs = list(jobs), {}
    futures: dict[str, Future[Design]] = {}
    pool = DesignPool(max(cores() - 1, 1))
    try:
        for index, name in enumerate(names):
            began = time.monotonic()
            if name in futures and not futures[name].cancel():
                designs[name] = futures[name].result()
            else:
                designs[name] = run_job(jobs[name])
            if progress:
                progress(designs[name])
            rest = len(names) - index - 1
            if not futures and cores() > 1 and (time.monotonic() - began) * rest > _WORTH_A_POOL:
                futures = {later: pool.submit(jobs[later]) for later in names[: index + 1 : -1]}
    finally:
        pool.close()
    return designs
