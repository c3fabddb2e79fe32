"""Models that break a pattern: they are measured as written, or get a line that tells what to do."""

import pickle
import re
import sys
import threading
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import ratelab
from ratelab import RatelabError, RatelabWarning
from ratelab.codec.container import pack, unpack
from ratelab.learned import wrap
from ratelab.learned.foreign import runner, structures
from ratelab.loading.user_code import load_member
from ratelab.pixels import psnr


@pytest.fixture
def plain(short_tables):
    """A module with CompressAI's entropy models, but not its base class."""
    from compressai.entropy_models import EntropyBottleneck, GaussianConditional

    class Plain(nn.Module):
        def __init__(self, bands=3):
            super().__init__()
            self.down, self.up = nn.Conv2d(bands, bands, 1), nn.Conv2d(bands, bands, 1)
            for layer, gain in ((self.down, 8), (self.up, 1 / 8)):
                layer.weight.data, layer.bias.data = (
                    gain * torch.eye(bands)[..., None, None],
                    torch.zeros(bands),
                )
            self.side, self.main = EntropyBottleneck(bands), GaussianConditional(None)

        def forward(self, x):
            y, likelihoods = self.side(self.down(x))
            return {"x_hat": self.up(y), "likelihoods": [likelihoods]}

        def compress(self, x):
            y = self.down(x)
            self.main.compress(y[..., :1], self.main.build_indexes(torch.ones_like(y[..., :1])))
            return {"strings": [self.side.compress(y)], "shape": y.shape[2:]}

        def decompress(self, strings, shape):
            return {"x_hat": self.up(self.side.decompress(strings[0], shape))}

    return Plain


def needs_a_table(self, scale_table):
    self.main.update_scale_table(scale_table)


def fails_without_a_table(self, scale_table=None, force=False):
    self.main.update_scale_table(scale_table, force=force)
    self.side.update(force=force)


@pytest.mark.parametrize("update", [None, needs_a_table, fails_without_a_table])
def test_any_update_or_none(plain, update, photo):
    x, codec = photo[:, :20, :20], wrap(type("Net", (plain,), {"update": update} if update else {})())
    assert psnr(x, codec.decode(codec.encode(x))) > 25
    ratelab.loading.registry.remember_network(plain)
    torch.save(codec.network.state_dict(), "w.pth")  # with its tables
    reopened = ratelab.get_codec("Plain:weights=w.pth")
    assert not reopened.caveats and unpack(reopened.encode(x))[1] == unpack(codec.encode(x))[1]


def test_tables_older_than_the_weights_get_a_warning_and_a_way_out(plain, photo):
    x, network = photo[:, :20, :20], plain()
    ratelab.loading.registry.remember_network(plain)
    network.side.update()
    network.main.update_scale_table([1.0, 2.0])
    early = wrap(network)
    for matrix in network.side.matrices:
        matrix.data += 0.5
    torch.save(network.state_dict(), "w.pth")
    with pytest.warns(RatelabWarning, match=r"Plain\.side are older"):
        early.encode(x)
    with pytest.warns(RatelabWarning, match="older than its weights.*update=true"):
        stale = ratelab.get_codec("Plain:weights=w.pth")
    fresh = ratelab.get_codec("Plain:weights=w.pth,update=true")
    ratelab.save_model(stale, "stale.safetensors")
    assert ratelab.get_codec("stale.safetensors:update=true").encode(x) == fresh.encode(x)
    network.side.update(force=True)
    assert stale.caveats and not fresh.caveats
    assert len(stale.encode(x)) != len(fresh.encode(x)) == len(wrap(network).encode(x))


@pytest.mark.parametrize(("bands", "channels"), [(1, 1), (4, 4), (4, 3), (4, 2), (4, 1)])
def test_models_of_one_and_of_four_channels(plain, bands, channels):
    codec, x = wrap(plain(bands)).eval(), torch.randint(256, (channels, 9, 11)) / 255
    data = codec.encode(x)
    assert codec.image_channels == bands and not unpack(data)[0].alpha
    assert (codec.decode(data) - x).abs().max() < 0.07
    if channels == bands:
        assert torch.allclose(codec(x[None]).x_hat[0], codec.decode(data), atol=0.003)
    if bands == 1:
        with pytest.raises(RatelabError, match="codes grey images"):
            codec.encode(torch.rand(3, 8, 8))


def test_a_model_that_deepcopy_refuses_runs_exactly_and_in_float64(plain, photo):
    from compressai.ans import RansEncoder

    x, network = photo[:, :20, :20], plain()
    network.coder, network.kept = RansEncoder(), {"latents": [network.down(x[None])]}
    data = wrap(network).encode(x)
    assert isinstance(pickle.loads(pickle.dumps(network.coder)), RansEncoder)
    network.lock = threading.Lock()
    exact = wrap(network, exact=True)
    assert torch.equal(exact.decode(exact.encode(x)), exact.decode(data))
    assert wrap(network).double().decode(data).shape == x.shape


@pytest.mark.parametrize(
    "shape", [torch.Size([1500, 1500]), (10**9, 10**9), [1, 10**7], torch.tensor([9999, 9999])]
)
def test_a_forged_latent_shape_is_refused_before_the_network_sees_it(plain, shape, photo):
    codec = wrap(plain())
    header, payload = unpack(codec.encode(photo[:, :20, :20]))
    strings, _ = structures.read(payload[1:], "cpu")
    with pytest.raises(RatelabError, match="latents are too large for its image"):
        codec.decode(pack(header, payload[:1] + structures.write([strings, shape])))
    for short in (b"", ""):  # the coder reads on past these
        codec.decode(pack(header, payload[:1] + structures.write([[[short]], (256, 256)])))


@pytest.mark.parametrize("estimate", [False, True])
def test_nan_is_an_error_and_not_black(net, estimate, photo):
    codec = ratelab.get_codec(net, estimate=estimate)
    codec.network.synthesis.bias.data[1] = torch.nan
    with pytest.raises(RatelabError, match="NaN"):
        codec(photo[None])
    with pytest.raises(RatelabError, match="estimate=true" if estimate else "NaN"):
        codec.decode(codec.encode(photo))


def test_latents_of_nan_do_not_reach_the_coder(plain, photo):
    network = plain()
    network.down.bias.data[0] = torch.nan
    with pytest.raises(RatelabError, match="latents are NaN"):
        wrap(network).encode(photo)


def test_evaluation_with_gradients_changes_no_buffer(net, photo):
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, x):
            self.calls += self.training
            return x

    network = load_member(net)()
    network.analysis = nn.Sequential(network.analysis, nn.BatchNorm2d(12), Counting())
    codec, x = wrap(network).eval(), photo[None].clone().requires_grad_()
    data = codec.encode(photo)
    before = {key: value.clone() for key, value in network.state_dict().items()}
    codec(x).bpp.sum().backward()
    torch.testing.assert_close(dict(network.state_dict()), before)
    assert (
        x.grad.any() and codec.encode(photo) == data and not any(part.training for part in network.modules())
    )


def watched(network):
    sizes = []
    network.register_forward_pre_hook(lambda _, given: sizes.append(tuple(given[0].shape[2:])))
    return sizes


@pytest.mark.parametrize(
    ("image", "trials"),
    [((128, 128), [(128, 128)]), ((512, 768), [(64, 64)]), ((700, 900), [(256, 192)]), ((5, 5), [(64, 64)])],
)
def test_one_small_trial_serves_and_is_remembered(net, image, trials):
    codec = ratelab.get_codec(net)
    sizes = watched(codec.network)
    for _ in range(2):
        codec.encode(torch.zeros(3, *image))
    assert sizes == trials


def test_a_trial_answers_for_all_the_sizes_that_it_proves(net):
    codec = ratelab.get_codec(net)
    sizes = watched(codec.network)
    for image in ((100, 190), (128, 128), (256, 256), (400, 700)):
        codec.encode(torch.zeros(3, *image))
    assert sizes == [(128, 192)]


def test_padding_does_not_depend_on_the_images_before(net):
    images = [torch.zeros(3, *size) for size in ((128, 128), (130, 60), (10, 10), (400, 700))]
    codec = ratelab.get_codec(f"{net}:window=64")
    assert [codec.encode(x) for x in images] == [
        ratelab.get_codec(f"{net}:window=64").encode(x) for x in images
    ]


@pytest.mark.parametrize(("error", "most"), [(NameError, 2), (RuntimeError, 5)])
@pytest.mark.parametrize("image", [(128, 128), (512, 768)])
def test_a_bug_is_reported_at_the_users_size_after_few_small_trials(net, error, most, image):
    def bug(*_):
        raise error("a bug")

    codec = ratelab.get_codec(net)
    sizes = watched(codec.network)
    codec.network.synthesis.register_forward_hook(bug)
    with pytest.raises(
        RatelabError, match=re.escape(f"forward on {(1, 3, *image)} failed: {error.__name__}")
    ):
        codec.encode(torch.zeros(3, *image))
    assert len(sizes) <= most and max(max(size) for size in {*sizes} - {image} | {(0,)}) <= 256


def test_a_model_that_refuses_small_images_in_any_way_still_codes_large_ones(net):
    def check(_, given):
        return None if min(given[0].shape[2:]) > 64 else {}["no mask for that size"]

    encoder, decoder = ratelab.get_codec(net), ratelab.get_codec(net)
    for codec in (encoder, decoder):
        codec.network.register_forward_pre_hook(check)
    assert decoder.decode(encoder.encode(torch.zeros(3, 512, 512))).shape == (3, 512, 512)


def is_large(x, side):
    return min(x.shape[2:]) >= side


def asserts_without_a_word(x, side):
    assert is_large(x, side)


def refuses_in_other_words(x, side):
    if not is_large(x, side):
        raise TypeError("unsupported")


def looks_up_a_mask(x, side):
    return dict.fromkeys(range(side, 9999))[min(x.shape[2:])]


def unfolds(x, side):
    return x.unfold(2, side, 1).unfold(3, side, 1)


@pytest.mark.parametrize(
    ("needs", "side", "image", "size"),
    [
        (asserts_without_a_word, 384, (8, 8), (384, 384)),
        (refuses_in_other_words, 384, (600, 100), (640, 384)),
        (looks_up_a_mask, 512, (300, 300), (512, 512)),
        (unfolds, 768, (8, 4000), (768, 4096)),
    ],
)
def test_a_model_that_needs_a_large_image_gets_the_padding_of_release_0_2(needs, side, image, size):
    class Large(nn.Module):
        def forward(self, x):
            needs(x, side)
            return {"x_hat": x, "likelihoods": torch.ones(1)}

        def compress(self, x):
            sizes.append(x.shape[2:])
            return {"strings": [b""], "shape": [length // 16 for length in x.shape[2:]]}

        def decompress(self, strings, shape):
            return {"x_hat": torch.ones(1).expand(1, 3, *(16 * length for length in shape))}

    sizes, x = [], torch.ones(3, *image)
    data = wrap(Large()).encode(x)
    assert sizes[-1] == size and torch.equal(wrap(Large()).decode(data), x)


def test_a_bug_that_may_be_about_the_size_costs_one_large_trial(net):
    codec = ratelab.get_codec(net)
    sizes = watched(codec.network)
    codec.network.analysis.register_forward_pre_hook(lambda _, given: given[0].view(7, 11))
    for _ in range(2):
        with pytest.raises(RatelabError, match=r"forward on \(1, 3, 128, 128\) failed"):
            codec.encode(torch.zeros(3, 128, 128))
    assert [size for size in sizes if max(size) > 256] == [(768, 768)]


def test_a_model_that_asks_for_a_large_image_gets_one_and_a_long_wait_is_explained(net, monkeypatch, capsys):
    def check(_, given):
        assert min(given[0].shape[2:]) >= 512, "the image is too small"
        threading.Event().wait(0.1)

    monkeypatch.setattr(runner, "_PATIENCE", 0.01)
    codec = ratelab.get_codec(net)
    codec.network.register_forward_pre_hook(check)
    assert codec.decode(codec.encode(torch.zeros(3, 8, 8))).shape == (3, 8, 8)
    assert "Net: trying an image of 512×512" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "result", "said"),
    [
        ("forward", lambda x: (x, x.sum()), r"gave a tuple of \(a tensor \(1, 3, 64, 64\), a tensor \(\)\)"),
        (
            "forward",
            lambda x: {"recon": x, "bpp": 1.0},
            r"gave a dict of \(recon: a tensor .*, bpp: a float\)",
        ),
        ("forward", lambda x, lmbda: x, r"forward\(x, lmbda\).*rates="),
        (
            "compress",
            lambda x: {"bits": b""},
            r"a dict with strings and shape, but gave a dict of \(bits: bytes",
        ),
        ("compress", lambda x, path: None, r"compress\(x, path\).*estimate=true"),
        ("compress", lambda x: None, r"cannot call Net.decompress\(strings, shape\)"),
        ("decompress", lambda strings, shape: {"image": 1}, r"x_hat, .* gave a dict of \(image"),
    ],
)
def test_another_interface_is_told_what_came_back_and_where_the_adapter_is(net, method, result, said):
    network = load_member(net)()
    setattr(network, method, result)
    with warnings.catch_warnings(action="ignore"):
        codec = wrap(network)
    with pytest.raises(RatelabError, match=f"{said}.*own-model.md#other-interfaces"):
        codec.encode(torch.zeros(3, 8, 8))


ADAPTER = """
import sys
import torch
sys.path.insert(0, "{}")
from lib.theirs import MARK, Theirs

class Adapter(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.mark = Theirs(1), MARK

    def forward(self, x):
        torch.cuda.synchronize()
        return {{"x_hat": self.net(x), "likelihoods": x * 0 + 0.5}}
"""


def test_old_repositories_get_their_help_through_an_adapter(short_tables, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    theirs = torch.nn.PReLU(1, 0.7)
    torch.save(theirs.state_dict(), "w.pth")
    for name in ("one", "two"):
        Path(f"far/{name}/lib").mkdir(parents=True)
        Path(f"far/{name}/lib/__init__.py").touch()
        Path(f"far/{name}/lib/theirs.py").write_text(
            f"from compressai.ops import ste_round\nfrom torch.nn import PReLU as Theirs\nMARK = {name!r}\n"
        )
        Path(f"{name}.py").write_text(ADAPTER.format(f"far/{name}"))
        codec = ratelab.get_codec(f"{name}.py:Adapter:weights=w.pth")
        assert codec.network.mark == name and codec.network.net.weight == theirs.weight
        assert codec(torch.rand(1, 3, 8, 8)).bpp > 0


def test_they_get_it_too_when_the_path_leads_to_the_repository(short_tables, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("their_old_model.py").write_text("from compressai.models.priors import GaussianConditional\n")
    Path("adapter.py").write_text("from their_old_model import GaussianConditional\n")
    assert load_member("adapter.py:GaussianConditional") is short_tables.entropy_models.GaussianConditional


@pytest.mark.parametrize(("image", "margins"), [((64, 128), (0, 0)), ((50, 70), (29, 29, 39, 39))])
def test_a_latent_codec_model_has_a_short_header(short_tables, photo, image, margins):
    def build():
        torch.manual_seed(0)
        network = short_tables.models.Elic2022Official(N=8, M=10, groups=[1, 1, 2, 2, 4])
        network.g_a[-2].weight.data *= 100
        return wrap(network, pad=64 if image == (64, 128) else 128)

    codec, x = build(), photo[:, : image[0], : image[1]]
    data = codec.encode(x)
    assert len(data) - codec.size_without_header(data) <= 40
    with torch.no_grad():
        coded = codec.network.compress(nn.functional.pad(x[None], margins))
    assert data[:-4].endswith(b"".join(string for (string,) in coded["strings"]))
    assert torch.equal(build().decode(data), codec.decode(data))


def test_a_file_of_the_trials_own_size_decodes_in_another_codec(net):
    class Grouped(load_member(net)):
        def compress(self, x):
            return super().compress(x) | {"groups": {"of the latents": [6, 6], "of the hyperprior": [2, 2]}}

        def decompress(self, strings, shape, groups):
            return super().decompress(strings, shape)

    x = torch.ones(3, 128, 128)
    assert torch.equal(wrap(Grouped()).decode(wrap(Grouped()).encode(x)), x)


def test_data_beside_the_strings_counts_without_the_header_too(net, photo):
    network = load_member(net)()
    network.compress = lambda x: {"strings": [b"ab"], "shape": (x * 255).byte()}
    network.decompress = lambda strings, shape: shape / 255
    codec = wrap(network, pad=1)
    assert codec.size_without_header(codec.encode(photo)) > photo.numel()
