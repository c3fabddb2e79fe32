"""CompressAI's checkpoints, read without running a pickle's code."""

import re
from pathlib import Path

import torch
from torch import Tensor

from ratelab.errors import RatelabError, first_line

TABLES = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")
"""The buffers that `update()` derives from the weights."""

# The entropy bottleneck's parameters were first `_biases.0`, then `_bias0`, and are now `biases.0`.
_RENAMES = (
    (r"^(module\.|_orig_mod\.)+", ""),  # added by DataParallel and torch.compile
    (r"\.downsample\.", ".skip."),
    (r"\._(biases|matrices|factors)\.(\d+)$", r".\1.\2"),
    (r"\._bias(\d+)$", r".biases.\1"),
    (r"\._matrix(\d+)$", r".matrices.\1"),
    (r"\._factor(\d+)$", r".factors.\1"),
)


def read_checkpoint(path: str) -> dict[str, Tensor]:
    if not Path(path).is_file():
        raise RatelabError(f"cannot read the checkpoint {path}: no such file")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the unpickler raises many kinds, and its message advises turning the safety off
        raise RatelabError(
            f"cannot read the checkpoint {path}: it is damaged, or holds more than tensors and plain values"
        ) from None
    for key in ("state_dict", "network", "model", "net"):
        if isinstance(stored, dict) and isinstance(stored.get(key), dict):
            stored = stored[key]
    if not (isinstance(stored, dict) and all(isinstance(value, Tensor) for value in stored.values())):
        raise RatelabError(f"{path} holds no state_dict")
    weights = {}
    for key, value in stored.items():
        for pattern, replacement in _RENAMES:
            key = re.sub(pattern, replacement, str(key))
        if not key.endswith(TABLES):
            weights[key] = value
    return weights


def read_zoo(arch: str, metric: str, quality: int) -> dict[str, Tensor]:
    """A published model, from torch's hub cache, where it is downloaded to if it is missing."""
    from compressai.zoo.image import model_urls

    url = model_urls.get(arch, {}).get(metric, {}).get(quality)
    if url is None:
        raise RatelabError(f"CompressAI's zoo has no {arch} for {metric} at quality {quality}")
    path = Path(torch.hub.get_dir(), "checkpoints", url.rsplit("/", 1)[1])
    if not path.exists():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(url, str(path))
        except OSError as error:
            raise RatelabError(
                f"cannot download {url} ({first_line(error)}); if this machine is offline, copy that file "
                f"to {path.parent}, or name it with weights=PATH"
            ) from None
    return read_checkpoint(str(path))


def layer_sizes(weights: dict[str, Tensor]) -> dict[str, int]:
    """N and M: the outputs of the analysis transform's first convolution and of its last."""
    first = weights.get("g_a.0.weight", weights.get("g_a.0.conv1.weight"))
    layers = [int(match[1]) for key in weights if (match := re.fullmatch(r"g_a\.(\d+)\.weight", key))]
    if first is None or not layers:
        raise RatelabError("the checkpoint is not of a CompressAI image model: it has no transform g_a")
    return {"N": len(first), "M": len(weights[f"g_a.{max(layers)}.weight"])}
