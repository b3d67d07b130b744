"""A mock survey of baryon acoustic oscillations, which needs only CAMB's background."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

REDSHIFTS = np.array([0.3, 0.5, 0.7, 0.9, 1.3, 2.3])
# D_M / r_d and D_H / r_d from CAMB at H0 = 68, ombh2 = 0.0222, omch2 = 0.119 and w = -1, rounded.
DISTANCES = np.array(
    [[8.32, 13.14, 17.43, 21.22, 27.60, 38.72], [25.55, 22.72, 20.14, 17.86, 14.20, 8.73]]
)
RELATIVE_ERRORS = np.array([[0.02], [0.03]])
SPEED_OF_LIGHT = 299792.458  # km/s


class MockBAO(Likelihood):
    """Independent Gaussian errors on the distances across and along the line of sight."""

    def initialize(self) -> None:
        self.num_calls = 0

    def get_requirements(self) -> dict[str, Any]:
        at_redshifts = {"z": REDSHIFTS}
        return {"comoving_radial_distance": at_redshifts, "Hubble": at_redshifts, "rdrag": None}

    def logp(self, **_: float) -> float:
        self.num_calls += 1
        across = self.provider.get_comoving_radial_distance(REDSHIFTS)
        along = SPEED_OF_LIGHT / self.provider.get_Hubble(REDSHIFTS)
        predicted = np.array([across, along]) / self.provider.get_param("rdrag")
        return -0.5 * np.sum(((predicted / DISTANCES - 1) / RELATIVE_ERRORS) ** 2)
