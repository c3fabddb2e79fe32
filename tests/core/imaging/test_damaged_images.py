"""The image readers on truncated and mutated files, with the means and settings of tests/test_damage.py."""

import io
import struct

import numpy as np
import pytest
import tifffile

import ratelab
from ratelab.imaging.images import read_picture
from support import damage

NOISE = np.random.default_rng(0).integers(0, 65536, (8, 9, 5), np.uint16)
BYTES = NOISE.astype(np.uint8)
pytestmark = pytest.mark.filterwarnings("ignore")  # Pillow's and NumPy's, of flaws that they work around


@pytest.fixture
def check(monkeypatch):
    monkeypatch.setenv("RATELAB_MAX_PIXELS", "20000")

    def read(data):
        ratelab.read_profile(data)
        return read_picture(data).samples

    return lambda files, **options: damage.check(files, read, cases=damage.CASES // 2, **options)


def saved(write, *arguments, **options):
    write(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def test_tiff(check):
    kinds = [
        (NOISE, {"photometric": "minisblack", "planarconfig": "contig"}),
        (BYTES, {"photometric": "rgb", "extrasamples": [0, 1], "compression": "zlib"}),
        (NOISE[..., :4], {"photometric": "separated"}),
        (NOISE.T.astype("i2")[:2], {"imagej": True}),
        (NOISE[..., 0] / 65535, {"photometric": "miniswhite", "tile": (16, 16)}),
        (BYTES[..., :3], {}),
    ]
    check([saved(tifffile.imwrite, samples, **options) for samples, options in kinds], header=260)


def test_numpy(check):
    arrays = (NOISE, BYTES[..., 0], NOISE.T[:3] / 65535, NOISE[None, ..., :3].astype(">i4"))
    check([saved(np.save, array) for array in arrays], header=80, values=b"0149,(-OUif")


def test_deep_png_and_pnm(check, tmp_path):
    files = [b"P2 2 2 1000 1 2 3 999\n"]
    for channels, suffix in ((1, "png"), (2, "png"), (3, "png"), (4, "png"), (1, "pgm"), (3, "ppm")):
        ratelab.write_image(path := tmp_path / f"a.{suffix}", (NOISE[..., :channels] >> 4) / 4095)
        files.append(path.read_bytes())
    check(files, header=50, values=b"\0\xff09 -")


def test_jp2_colour_spaces(check):
    files = []
    for space, channels in ((1, 3), (9, 3), (13, 4), (18, 4), (17, 2), (0, 1)):
        data = ratelab.get_codec("jpeg2000:container=jp2,levels=1").encode(BYTES[..., :channels], quality=9)
        at = data.index(b"colr") + 7
        files.append(data[:at] + struct.pack(">I", space) + data[at + 4 :])
    check(files, header=170, values=(0, 1, 2, 12, 135, 255))


def test_jpeg_xl(check):
    encode = pytest.importorskip("imagecodecs").jpegxl_encode
    kinds = [
        (BYTES[..., :3], {}),
        (NOISE[..., :2] >> 4, {"bitspersample": 12, "usecontainer": True}),
        (BYTES.T, {"planar": True}),
        (np.stack([BYTES[..., :4]] * 2), {}),
    ]
    check(
        [encode(samples.copy(), lossless=True, effort=1, **options) for samples, options in kinds], header=14
    )


def test_heic_and_deep_avif(check):
    heic = pytest.importorskip("pillow_heif").from_bytes("RGB;16", (9, 8), NOISE[..., :3].tobytes())
    avif = pytest.importorskip("imagecodecs").avif_encode(NOISE[..., :3] >> 6, bitspersample=10, speed=10)
    frames = np.stack([NOISE[..., :3] >> 6] * 2)
    clip = pytest.importorskip("imagecodecs").avif_encode(frames, bitspersample=10, speed=10)
    check([saved(heic.save), avif, clip], header=420)


def test_a_forged_count_of_bands_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", NOISE, photometric="minisblack", planarconfig="contig")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["SamplesPerPixel"].overwrite(60_000)
    with pytest.raises(ratelab.RatelabError, match="RATELAB_MAX_COMPONENTS"):
        ratelab.read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("tag", ["ImageWidth", "ImageLength"])
def test_a_tiff_file_without_pixels(tag):
    file = io.BytesIO(saved(tifffile.imwrite, np.zeros((6, 6), np.uint16), metadata=None))
    with tifffile.TiffFile(file) as opened:
        opened.pages.first.tags[tag].overwrite(0)
    with pytest.raises(ratelab.RatelabError):
        read_picture(file.getvalue())
