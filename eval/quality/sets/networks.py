"""The networks that turn 8-bit RGB patches (N, 3, H, W) into features (N, d): Inception v3 and DINOv2."""

import functools
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ratelab.errors import RatelabError, first_line, last_line
from ratelab.eval.extras import distribution, library
from ratelab.eval.quality.backbones import INCEPTION, digest, read_tensors, standardized

_DINOV2_SIDE = 224


class Network(NamedTuple):
    embed: Callable[[Tensor], Tensor]
    version: str
    """Its library's version and a hash of its weights, which key the cache of results."""


def load(model: str | None, device: torch.device | str, user: str = "fid") -> Network:
    """The DINOv2 model of that name, or else Inception. Errors name the metric `user`."""
    if model is not None:
        return _dinov2(model, torch.device(device))
    library("torch_fidelity", "generative", user)  # a missing extra is told before a download starts
    path = INCEPTION.path(user)
    return _inception(path, path.stat().st_mtime_ns, torch.device(device))


@functools.lru_cache(maxsize=2)
def _inception(path: Path, modified: int, device: torch.device) -> Network:
    """The last pooling layer of the 2015 TensorFlow graph, with its own resizing, by torch-fidelity."""
    from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

    # The library would run any code in the file, so it gets a copy of the tensors alone.
    state, copy = read_tensors(path), io.BytesIO()
    torch.save(state, copy)
    copy.seek(0)
    try:
        with torch.random.fork_rng(devices=[]):
            network = FeatureExtractorInceptionV3("inception-v3-compat", ["2048"], copy)
    except RuntimeError as error:
        raise RatelabError(f"{path} is not torch-fidelity's Inception: {last_line(error)}") from None
    version = distribution("torch-fidelity", "generative", "fid").version
    weights = digest(state[key] for key in sorted(state))
    network.to(device)
    return Network(lambda patches: network(patches)[0], f"torch-fidelity {version}, Inception {weights}")


@functools.lru_cache(maxsize=4)
def _dinov2(model: str, device: torch.device) -> Network:
    transformers = library("transformers", "generative", "fd-dinov2")
    logging, source = transformers.utils.logging, os.path.expanduser(model)
    had_bar = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        kind = transformers.AutoConfig.from_pretrained(source, trust_remote_code=False).model_type
        if not kind.startswith("dinov2"):
            raise ValueError(f"it is a model of the type {kind}")
        with torch.random.fork_rng(devices=[]):
            network, found = transformers.AutoModel.from_pretrained(
                source, use_safetensors=True, trust_remote_code=False, output_loading_info=True
            )
        if found["missing_keys"]:  # the library fills them with random numbers
            raise ValueError(f"its weights lack {min(found['missing_keys'])}")
    except Exception as error:  # the hub's errors are of many types
        raise RatelabError(
            f"fd-dinov2 cannot load {model} ({first_line(error)}); offline, name a folder with its "
            "config.json and model.safetensors, as in fd-dinov2:model=FOLDER"
        ) from None
    finally:
        if had_bar:
            logging.enable_progress_bar()
    weights = digest(network.float().eval().requires_grad_(False).parameters())
    version = f"transformers {transformers.__version__}, DINOv2 {weights}"
    return Network(functools.partial(_class_tokens, network.to(device)), version)


def _class_tokens(network: Any, patches: Tensor) -> Tensor:
    """DINOv2's normalized class tokens. Patches are resized by Pillow's bicubic filter, as by Stein et al."""
    resized = [
        np.asarray(Image.fromarray(patch).resize((_DINOV2_SIDE, _DINOV2_SIDE), Image.Resampling.BICUBIC))
        for patch in patches.permute(0, 2, 3, 1).contiguous().cpu().numpy()
    ]
    x = torch.from_numpy(np.stack(resized)).permute(0, 3, 1, 2).to(patches.device) / 255
    return network(pixel_values=standardized(x)).pooler_output
