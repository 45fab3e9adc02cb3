"""What an MPI launcher says of this process, in its environment. None of this starts MPI."""

import os

from .errors import InputError

# The variables that hold the number of ranks and this process's own: Open MPI's, MPICH's and
# MVAPICH's, and srun's under PMIx.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"


def launched_ranks() -> int:
    """Return how many ranks the launcher started: 1 if there was none."""
    for name, text in _read(_size_names()).items():
        if not text.isdecimal():
            raise InputError(
                f"the environment has {name}={text!r:.40}, where an MPI launcher puts the number "
                f"of ranks. Unset {name}, and let mpiexec or srun set it."
            )
    return max([1, *_numbers(_size_names())])


def is_follower() -> bool:
    """Tell whether this is a rank other than 0, which leaves all the talking to rank 0."""
    ranks = _numbers(_RANKS)  # the first is the launcher's own: srun may have started that
    return max([1, *_numbers(_size_names())]) > 1 and bool(ranks) and ranks[0] > 0


def _size_names() -> tuple[str, ...]:
    return (*_SIZES, _SLURM_SIZE) if "PMIX_RANK" in os.environ else _SIZES


def _read(names: tuple[str, ...]) -> dict[str, str]:
    return {name: text for name in names if (text := os.environ.get(name, "").strip())}


def _numbers(names: tuple[str, ...]) -> list[int]:
    return [int(text) for text in _read(names).values() if text.isdecimal()]
