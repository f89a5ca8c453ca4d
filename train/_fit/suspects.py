"""Which of a round's images look defective, and which count toward the limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from normocc.train._fit.cross_fitting import HeldOut
from normocc.train._fit.guards import of_pixels
from normocc.train._fit.products import deviations
from normocc.train._fit.threshold import inlier_limit, outlier_limit, suspect_limit

_CLEARLY_ODD = 1.5  # A later check names a suspect only at this many times what four images in five score.
_CLEARLY_ODD_IN_PIXELS = 2.5  # The guards that look at pixels have a longer tail.
_MILD = 1.5  # Patches that score under this many times the median hide no clear defect.


class Triage(NamedTuple):
    """Each bool [n]."""

    suspect: Tensor
    patches_usable: Tensor
    """Its patches may be learnt even so."""
    inlier: Tensor
    """Its scores count toward the limits."""


def triage(images: HeldOut, peers: HeldOut, checks: Sequence[str]) -> Triage:
    """Set each image against `peers`, which are distinct shots and may include it."""
    own, usual = (np.exp(each) for each in deviations(images, peers))
    limits = [outlier_limit(column) for column in usual.T]
    limits[0] = inlier_limit(usual[:, 0])
    for index, name in enumerate(checks[1:], 1):
        least = (_CLEARLY_ODD_IN_PIXELS if of_pixels(name) else _CLEARLY_ODD) + 2 / len(usual)
        limits[index] = max(limits[index], least * float(np.quantile(usual[:, index], 0.8, method="lower")))
    over = ~(own <= limits)
    is_odd = ~(own[:, 0] <= suspect_limit(usual[:, 0]))
    # Odd as a whole and nowhere strongly: another light or view of a good part. Its patches hide no
    # defect, and the other checks, which do not learn it, still reject such frames.
    patches_usable = ~is_odd | (over[:, 1] & (own[:, 0] < _MILD))
    return Triage(*map(torch.from_numpy, (is_odd | over[:, 1:].any(1), patches_usable, ~over.any(1))))


def shots_of(suspect: Tensor, groups: Tensor) -> Tensor:
    """bool [n]: all repeats of a shot, if half or more are suspects. One could slip under the limit."""
    owners = groups.unique(return_inverse=True)[1]
    return (2 * torch.bincount(owners, suspect.float()) >= owners.bincount())[owners]
