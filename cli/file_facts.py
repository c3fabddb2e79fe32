"""What each kind of file holds, as names and values."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ratelab.codec import container
from ratelab.disk.files import read_bytes
from ratelab.disk.signatures import format_of
from ratelab.errors import RatelabError
from ratelab.eval.rd.curve_files import SHEET_SUFFIXES, read_curves
from ratelab.eval.study_files import STUDY_NAME, is_study, read_study
from ratelab.imaging.colour_tags import unusual_colours
from ratelab.imaging.images import read_picture
from ratelab.imaging.profiles import profile_in
from ratelab.loading.decoding import codec_for, codec_name, video_codec
from ratelab.loading.model_files import read_model
from ratelab.pixels import sample_depth
from ratelab.train.records.checkpoints import is_checkpoint, read_checkpoint
from ratelab.train.records.folder import RunFolder

Facts = dict[str, object]
_TITLES = {"J2K": "JPEG 2000 codestream", "JP2": "JPEG 2000 (JP2)", "WEBP": "WebP"}
_VIDEO_TITLES = {"hevc": "H.265 (HEVC) stream", "vvc": "H.266 (VVC) stream"}
_BEFORE_JSON = b"\xef\xbb\xbf\xfe\xff\0 \t\r\n"  # byte-order marks and white space, in UTF-8 or UTF-16


def facts_of(path: Path) -> Facts:
    if path.is_dir():
        run = RunFolder(path)
        if run.members() and not run.model.exists():
            return _family(run)
        if is_study(path / STUDY_NAME):
            return _study(path)
        return _checkpoint(run.checkpoint) if run.checkpoint.exists() else _model(path)
    if is_study(path):
        return _study(path)
    data = read_bytes(path)
    if kind := format_of(data) or video_codec(data):
        try:
            facts = _rlb(data) if kind == "RLB" else _image(data, kind)
        except RatelabError as error:
            raise RatelabError(f"cannot read {path}: {error}") from None
        width, height = map(int, str(facts["size"]).split("×"))
        return facts | {"bytes": len(data), "bpp": f"{8 * len(data) / max(width * height, 1):.4f}"}
    if data[7:9] == b"\0{":  # safetensors: a length in eight bytes, then JSON
        return _checkpoint(path) if is_checkpoint(path) else _model(path)
    if path.suffix.lower() in SHEET_SUFFIXES or data.lstrip(_BEFORE_JSON).startswith(b"{"):
        return _curve(path)
    what = "not an image, a model, a checkpoint or a curve" if data else "empty"
    raise RatelabError(f"{path} is {what}")


def _rlb(data: bytes) -> Facts:
    header, _ = container.unpack(data)
    channels, height, width = header.shape
    facts: Facts = {
        "format": f".rlb, version {data[len(container.MAGIC)]}",
        "codec": f"not loaded (tag {header.codec_tag.hex()})",
        "weights": "none" if header.weights_hash == container.NO_WEIGHTS else header.weights_hash.hex(),
        "size": f"{width}×{height}",
        "channels": channels,
        "ICC profile": f"{len(header.profile)} bytes" if header.profile else "none",
    } | ({"alpha": f"{len(header.alpha)} bytes, exact"} if header.alpha else {})
    if name := codec_name(header):
        facts["codec"] = name
        with suppress(RatelabError):  # some codecs cannot be built without the user's options
            facts |= codec_for(data).file_facts(data)
    return facts


def _image(data: bytes, kind: str) -> Facts:
    if kind in ("JPEG", "J2K", "JP2"):
        facts = codec_for(data).file_facts(data)
    else:
        x = codec_for(data).decode(data) if kind in _VIDEO_TITLES else read_picture(data).samples
        facts = {"size": f"{x.shape[2]}×{x.shape[1]}", "channels": len(x), "bits": sample_depth(x)}
    profile = None if kind in _VIDEO_TITLES else profile_in(data)
    colours = unusual_colours(data, profile is not None)
    return {
        "format": (_TITLES | _VIDEO_TITLES).get(kind, kind),
        **facts,
        "ICC profile": f"{len(profile)} bytes" if profile else "none",
    } | ({"colours": " and ".join(colours)} if colours else {})


def _model(path: Path) -> Facts:
    model = read_model(path)
    return {
        "format": "model",
        "codec": model.codec,
        "options": _listed(model.options),
        **({"qualities": "{:g} to {:g}".format(*model.qualities)} if model.qualities else {}),
        **model.training,
        "weights": container.hash_weights(model.weights).hex(),
        "values": f"{sum(tensor.numel() for tensor in model.weights.values()):,}",
    }


def _checkpoint(path: Path) -> Facts:
    state = read_checkpoint(path)
    try:
        lambdas = ", ".join(map(str, state["settings"].get("lmbda") or ()))
        return {
            "format": "training checkpoint",
            "model": state["settings"]["model"] or "given as an object",
            "step": state["counters"]["step"],
            "seconds": round(state["counters"]["seconds"]),
            **({"lambda": lambdas} if lambdas else {}),
            "weights": container.hash_weights(state.get("average") or state["weights"]).hex(),
            "settings": _listed(state["settings"]),
        }
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise RatelabError(f"the checkpoint {path} is damaged") from None


def _family(run: RunFolder) -> Facts:
    members = {member.path.name: facts_of(member.path) for member in run.members() if member.model.exists()}
    lambdas = [str(facts["lambda"]) for facts in members.values() if "lambda" in facts]
    lambdas.sort(key=lambda text: float(text.partition(",")[0]))
    return {"format": "run of several models", "lambda": ", ".join(lambdas)} | {
        name: f"step {facts.get('step', 'not recorded')}, weights {facts['weights']}"
        for name, facts in members.items()
    }


def _study(path: Path) -> Facts:
    study = read_study([path])
    sets = {
        s.name or "images": f"{s.image_count()}; {', '.join(c.title for c in s.curves.values())}"
        for s in study.sets
    }
    return {"format": "study", **sets, "metrics": ", ".join(study.labels), "command": study.command}


def _curve(path: Path) -> Facts:
    curve, *others = read_curves(path)
    if others:
        names = (f"{one.name} ({one.dataset})" if one.dataset else one.name for one in (curve, *others))
        return {"format": "rate-distortion curves", "names": ", ".join(names)}
    spans = {
        key: f"{min(values):.4g} to {max(values):.4g}" for key, values in curve.results.items() if values
    }
    return {
        "format": "rate-distortion curve",
        "name": curve.title,
        "description": curve.description or "none",
        "points": len(curve.results["bpp"]),
        "images": len(curve.images) or "not recorded",
        **spans,
    }


def _listed(values: Mapping[str, object]) -> str:
    given = {
        key: value for key, value in values.items() if value is not None and str(value) not in ("", "[]")
    }
    return ", ".join(f"{key}={value}" for key, value in given.items()) or "none"
