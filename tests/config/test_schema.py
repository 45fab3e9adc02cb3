import inspect
import re
from pathlib import Path

import pytest

import qmlinfer
from qmlinfer.config import channel, params, schema
from qmlinfer.config.section import Section


@pytest.mark.parametrize(
    ("section", "function"),
    [
        (schema.EstimatorSection, "Estimator"),
        (schema.FitSection, "fit"),
        (schema.SamplerSection, "sample"),
        (schema.BandPowersSection, "band_powers"),
        (channel.Downgrade, "downgrade"),
    ],
)
def test_a_sections_keys_are_its_functions_keywords(section, function):
    keywords = inspect.signature(getattr(qmlinfer, function)).parameters
    assert set(section.model_fields) <= set(keywords)


def test_every_key_is_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/config.md").read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    for module in (channel, params, schema):
        for section in vars(module).values():
            if isinstance(section, type) and issubclass(section, Section):
                assert set(section.model_fields) - words == set()
