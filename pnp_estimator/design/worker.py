"""A design process: reads one Job a line, and answers with a Design or an error."""

from __future__ import annotations

import json
import os
import sys
import threading
import time

from pnp_estimator.design.local import run_job
from pnp_estimator.design.result import Job
from pnp_estimator.errors import InputError
from pnp_estimator.model.codec import decode, encode


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def main() -> None:
    threading.Thread(target=_exit_with, args=(int(sys.argv[1]),), daemon=True).start()
    # Solvers may print, so the answers get a copy of standard output to themselves.
    answers = os.dup(1)
    os.dup2(2, 1)
    with open(answers, "w", encoding="utf-8") as out:
        for line in sys.stdin:
            try:
                answer = encode(run_job(decode(Job, line)))
            except (InputError, ArithmeticError, ValueError) as error:
                answer = json.dumps(str(error))
            try:
                print(answer, file=out, flush=True)
            except BrokenPipeError:
                os._exit(1)
    os._exit(0)  # Unloading scipy would take a core from the running estimators for a while.


if __name__ == "__main__":
    main()
