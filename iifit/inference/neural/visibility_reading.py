"""What a network makes of visibilities, besides their posterior."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.files import under
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.critic import train_critic
from iifit.inference.neural.evidence import Evidence, EvidenceBank
from iifit.inference.neural.flow import VisibilityEstimator, weights_of
from iifit.inference.neural.precision import own_torch_state
from iifit.inference.neural.reading import Findings, Reading
from iifit.inference.neural.simulation import whitened
from iifit.inference.neural.strangeness import NEIGHBOUR_SIZE, Inspector, Limits, most_scaled
from iifit.model.rendering import Values

CRITIC_SHARE = 0.75  # of a bank that trains a critic; the rest set its limit


class VisibilityTools:
    """What a network has for reading them, each made once."""

    def __init__(self, record: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> None:
        self.record = record
        self.arrays = arrays

    @cached_property
    def compression(self) -> Compression:
        return Compression(**under("compression ", self.arrays))

    @cached_property
    def evidence_bank(self) -> EvidenceBank | None:
        """iifit 0.2 kept none."""
        stored = under("evidence ", self.arrays)
        return EvidenceBank(**stored) if stored else None

    @cached_property
    def checks(self) -> tuple[Inspector, Limits]:
        if "limits" in self.record:
            critic = under("critic ", self.arrays)
            return Inspector(self.compression, self.arrays["bank"], critic), Limits(
                **self.record["limits"]
            )

        # Format 1 has no critic, but it keeps enough of its simulations to train one now.
        bank = self.arrays["bank"].reshape(len(self.arrays["bank"]), -1, NEIGHBOUR_SIZE)
        learnt, held_out = np.split(bank, [int(CRITIC_SHARE * len(bank))])
        with own_torch_state():
            critic = weights_of(train_critic(learnt, self.compression))
        inspector = Inspector(self.compression, self.arrays["bank"], critic)
        noise = np.random.default_rng(0).standard_normal(held_out.shape, np.float32)
        ordinary = inspector.scaled(held_out + noise * self.compression.active[:, :NEIGHBOUR_SIZE])
        (least_scatter, _), (most_scatter, most_distance) = self.arrays["usual"].tolist()
        return inspector, Limits(least_scatter, most_scatter, most_distance, most_scaled(ordinary))


class VisibilityReading(Reading):
    def __init__(self, tools: VisibilityTools, dataset: Dataset) -> None:
        self.tools = tools
        self.dataset = dataset
        self.white = whitened(dataset, dataset.visibilities.vis2, dataset.photometry.delta_mag)[
            None
        ]

    @cached_property
    def inputs(self) -> NDArray:
        return self.tools.compression(self.white)

    def blank_estimator(self, size: int) -> VisibilityEstimator:
        return VisibilityEstimator(len(self.tools.compression.segments) - 1, size)

    def findings(self, values: Values) -> Findings:
        inspector, limits = self.tools.checks
        return Findings(limits.cautions(inspector(self.white)), self._evidence())

    def _evidence(self) -> Evidence | None:
        """What the compression drops is taken for noise."""
        if self.tools.evidence_bank is None:
            return None
        found = self.tools.evidence_bank.ln_mean_likelihood(self.inputs)
        whole = ((self.white - self.tools.compression.mean) ** 2).sum()
        dropped = whole - (self.inputs.astype(float) ** 2).sum()
        errors = np.append(
            self.dataset.visibilities.vis2_err, self.dataset.photometry.delta_mag_err
        )
        constant = -0.5 * (dropped + np.log(2 * np.pi * errors**2).sum())
        return found._replace(value=float(found.value + constant))
