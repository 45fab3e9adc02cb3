"""What an MPI launcher says of this process, in its environment. None of this starts MPI."""

import os
from contextlib import suppress

from ..errors import InputError

# The variables that hold the number of ranks and this process's own: Open MPI's, MPICH's and
# MVAPICH's, and srun's under PMIx.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"


def launched_ranks() -> int:
    """Return how many ranks the launcher started: 1 if there was none."""
    names = (*_SIZES, _SLURM_SIZE) if "PMIX_RANK" in os.environ else _SIZES
    return max(1, *map(_number, names))


def is_follower() -> bool:
    """Tell whether this is a rank other than 0, which leaves all the talking to rank 0."""
    with suppress(InputError):
        return launched_ranks() > 1 and any(_number(name) > 0 for name in _RANKS)
    return False


def _number(name: str) -> int:
    text = os.environ.get(name, "").strip()
    try:
        return int(text or 0)
    except ValueError:
        raise InputError(
            f"the environment has {name}={text!r:.40}, where an MPI launcher puts a whole number. "
            f"Unset {name}, and let mpiexec or srun set it."
        ) from None
