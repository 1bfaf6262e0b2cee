"""An additive model of a large neighbourhood. It only proposes moves, so a poor fit costs time and nothing else."""

import numpy as np

from simjax.records import Array


class Effects:
    """The gain of a step down (entry 2k) and a step up (entry 2k + 1) in each coordinate k.

    What was measured at earlier points is carried along, and trusted as far as it agrees with new measurements.
    """

    def __init__(self, size: int) -> None:
        self.mean, self.variance = np.zeros(2 * size), np.full(2 * size, np.inf)
        self.carry_over(np.zeros(size, int))

    def carry_over(self, move: Array) -> None:
        """After a move. Of a coordinate that took one step, only the way back is known."""
        mean, variance = self.mean.copy(), np.where(np.repeat(move, 2) == 0, self.variance, np.inf)
        (stepped,) = np.nonzero(np.abs(move) == 1)
        taken = 2 * stepped + (move[stepped] > 0)
        mean[taken ^ 1], variance[taken ^ 1] = -self.mean[taken], self.variance[taken]
        self.mean, self.variance = self.prior = mean, variance

    def fit(self, directions: Array, lengths: Array, gains: Array, variances: Array) -> None:
        """From all that is known of some moves at this point, each of `lengths` steps in two `directions`."""
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import lsqr

        if not len(gains):
            return
        entries = np.repeat(np.arange(len(gains)), 2), directions.ravel()
        design = coo_array((lengths.ravel().astype(float), entries), (len(gains), len(self.mean)))
        measured, noise = lsqr(design.tocsr(), gains, damp=1e-3)[0], np.full(len(self.mean), np.inf)
        shares = np.broadcast_to((variances / (lengths**2).sum(1))[:, None], lengths.shape)
        np.minimum.at(noise, directions[lengths > 0], shares[lengths > 0])

        before, doubt = self.prior
        both = np.isfinite(noise + doubt) & (noise > 0)
        spread = (noise + doubt)[both]
        surprise = np.sum((measured - before)[both] ** 2 / spread) / max(both.sum(), 1)
        drifted = doubt[both] + max(surprise - 1, 0) * spread
        weight = np.isfinite(noise).astype(float)
        weight[both] = drifted / (drifted + noise[both])
        self.mean = before + weight * (measured - before)
        self.variance = np.where(np.isfinite(noise), weight * np.nan_to_num(noise), doubt)
