import functools

import pytest
import skimage.data
from PIL import Image

import ratelab.eval


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RATELAB_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def crops():
    whole = skimage.data.astronaut()
    return [whole[top : top + 64, 160:240] for top in (40, 110, 250, 380)]


@pytest.fixture
def folder(tmp_path, crops):
    """Four small photographs, 0.png to 3.png. The width of N.png is 80 - N."""
    (tmp_path / "images").mkdir()
    for index, crop in enumerate(crops):
        Image.fromarray(crop[:, index:]).save(tmp_path / "images" / f"{index}.png")
    return tmp_path / "images"


@pytest.fixture
def quick():
    """`compare` at three fixed qualities, without the viewer."""
    return functools.partial(ratelab.eval.compare, sweeps="quality:20,50,85", views=0)
