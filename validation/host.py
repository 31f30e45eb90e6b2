"""The host's time for each simulated field, when another process draws the images as a GPU would.

The server here has the CPU's kernel, and only the time of the thread that asks it is counted.
"""

import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import iifit
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.simulation import Simulator, simulate_compressed, simulate_fields
from iifit.inference.neural.visibilities import PER_TASK
from iifit.model.field_model import FieldModel
from iifit.render.renderer import Renderer
from iifit.render.served import serving
from validation.fields import field_scenario
from validation.study import Study
from validation.weighing import magnified_fifth, real_campaign

PILOT = 200  # simulations, for a compression whose quality does not matter


def host_time(setup: iifit.Scenario, count: int) -> dict[str, Any]:
    """Of one task, in ms for each field that it keeps."""
    model = FieldModel(setup.design, setup.priors)
    pilot = simulate_fields(model, PILOT, np.random.default_rng(0))
    compression = Compression.learn(model.dataset, pilot.data, [0])
    with serving(Renderer) as device, threadpool_limits(1):
        simulator = Simulator(model.dataset, model.priors, "fast", compression, device)
        worker = time.thread_time()
        whole = time.process_time()
        simulate_compressed(simulator, count, seed=0)
        worker = time.thread_time() - worker
        whole = time.process_time() - whole
    return {"host ms": 1e3 * worker / count, "with the CPU's kernel ms": 1e3 * whole / count}


def main() -> None:
    study = Study.from_command_line("host", __doc__)
    setups = {"standard": field_scenario()}
    if not study.quick:
        setups |= {"magnified fifth": magnified_fifth(study), "real light": real_campaign(10)}
    count = 10 if study.quick else PER_TASK
    study.table("times", [{"plan": name} | host_time(own, count) for name, own in setups.items()])


if __name__ == "__main__":
    main()
