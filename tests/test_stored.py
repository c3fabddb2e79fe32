"""What a release has handed out keeps working: public names, and stored files of the learned codecs.

Never regenerate these fixtures to make a test pass. A new format or new weights get a fixture of their own.
"""

import importlib
import json
from pathlib import Path

import pytest

import ratelab

FIXTURES = Path(__file__).parent / "fixtures"
PUBLIC_NAMES = json.loads((FIXTURES / "public_names.json").read_text())


@pytest.mark.parametrize("package", PUBLIC_NAMES)
def test_the_public_names_are_the_pinned_ones(package):
    module = importlib.import_module(package)
    assert sorted(module.__all__) == PUBLIC_NAMES[package]
    assert all(getattr(module, name) is not None for name in module.__all__)


@pytest.mark.parametrize(
    ("name", "model", "levels"),
    [
        ("cnn-v2", None, 1),
        ("cnn-v2-best-grey", None, 1),
        ("cnn-v2-tiled", None, 1),
        ("cnn-v1", None, 1),
        ("cnn-v1", "cnn", 1),
        ("cnn-v1-best-grey", None, 1),
        ("cnn-v1-tiled", None, 1),
        ("cnn-v1-lossless", None, 0),
        ("cnn-own-v1", FIXTURES / "cnn-own-v1.safetensors", 1),
        ("factorized-v1", FIXTURES / "factorized-v1.safetensors", 1),
        ("hyperprior-v1", FIXTURES / "hyperprior-v1.safetensors", 1),
    ],
)
def test_a_stored_file_decodes_to_its_picture(name, model, levels):
    decoded = ratelab.decode((FIXTURES / f"{name}.rlb").read_bytes(), model)
    expected = ratelab.read_image(FIXTURES / f"{name}.png")
    assert decoded.shape == expected.shape
    assert (255 * (decoded - expected)).abs().max().round() <= levels
