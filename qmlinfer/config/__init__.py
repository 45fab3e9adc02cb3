"""Configs: their schema, how they are read, and the objects that they describe.

Reading one needs neither SciPy nor CAMB; `config.models` and `config.observations` build from it.
"""

from .loading import dump_config, load_config
from .schema import Config

__all__ = ["Config", "dump_config", "load_config"]
