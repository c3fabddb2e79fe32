"""Coding with a network's own `compress` and `decompress`, and keeping its tables and hash up to date."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.codec.container import hash_weights
from ratelab.errors import RatelabError, warn
from ratelab.learned.copies import float32_copy
from ratelab.learned.foreign import tables
from ratelab.learned.foreign.arguments import (
    decoder_arguments,
    decoder_call,
    method_parameters,
    other_interface,
    taken_by,
)
from ratelab.learned.foreign.conditions import check_of, coding
from ratelab.learned.foreign.layout import Layout, check_shapes
from ratelab.learned.foreign.levels import Level
from ratelab.learned.foreign.padding import Size, preparation_lock
from ratelab.learned.foreign.payload import Payload, read_payload, write_payload
from ratelab.learned.foreign.portable import Portable
from ratelab.learned.foreign.runner import Runner, converted_for, sample_state
from ratelab.tensors.devices import device_of


class Coder:
    """Writes and reads payloads. `uses_tables` tells whether tables that come with the weights serve."""

    allowance = 20
    """The bytes that a file may spend on its own nesting and shapes. This keeps its header within 48."""
    checkable: bool | None = None
    """Whether the decoder reads the very symbols that the encoder writes. None until a trial has told. It
    does not if the model has a coder of its own, or writes symbols that it never reads."""

    def __init__(self, runner: Runner, *, uses_tables: bool) -> None:
        self._runner, self._network, self._uses_tables = runner, runner.network, uses_tables
        self._layout: Layout | None = None
        self.forget()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_coding_network": None, "_portable": None, "_state": None}

    def forget(self) -> None:
        """Call this before new weights are loaded, perhaps with their tables."""
        self._hash = self._parameters_hash = b""
        self._state: object = None
        self._runner.tried_state = None
        self._coding_network: Any = None
        self._portable: Portable | None = None
        self._own_tables = self._warned = False

    def encode(self, x: Tensor, level: Level, *, exact: bool) -> bytes:
        """The payload of one image (C, H, W). The first call makes one small round trip before it."""
        batch = self._runner.padded(x[None])
        if not self._runner.passed_sizes():
            self._runner.try_batch(batch)  # so that a bug shows on the user's own image
        if self.checkable is None:
            trial, layout = self._trial(self._runner.small_batch(), {}, exact=exact)
            self.checkable = trial.check == self._decompress(trial, layout.size)[1]
        payload = self._compress(batch, level, exact=exact)
        payload = payload if self.checkable else payload._replace(check=b"")
        image, size = (x.shape[1], x.shape[2]), (batch.shape[2], batch.shape[3])
        return write_payload(payload, self._names(), image, size, self.layout, self.allowance)

    def read(self, data: bytes, image: Size) -> Payload:
        return read_payload(data, self._names(), image, self.layout, device_of(self._network))

    def decode(self, payload: Payload, image: Size) -> Tensor:
        """The padded batch of one image. The payload may be forged, or come from another machine."""
        check_shapes(
            payload.arguments,
            self._names(),
            self._runner.largest_padded(image),
            lambda: self._layout or self.layout(payload.level, exact=payload.exact),
        )
        x_hat, check = self._decompress(payload, image)
        if payload.check and check != payload.check:
            raise RatelabError(
                "the decoded latents are not those that were encoded: the file was made on another "
                "processor, device or library; decode it there, or encode with exact=true"
            )
        return x_hat

    def layout(self, level: Level, *, exact: bool) -> Layout:
        """A file's `level` fills the arguments for which this codec's `rates` have no value.

        The trial is always of the least size, so that an encoder and its decoder find the same layout.
        """
        runner, size = self._runner, self._runner.least_size()
        if self._layout is not None and self._layout.size == size:
            return self._layout
        return self._trial(runner.noise(runner.channels(), size), level, exact=exact)[1]

    def weights_hash(self) -> bytes:
        self._refresh()
        return self._hash

    def keeps_given_tables(self) -> bool:
        """Whether tables came with the weights. Files depend on them, as the model's own strings do."""
        if self._hash and not self._own_tables and tables.has_tables(self._network):
            self._refresh()  # the weights may have changed since
        return not self._own_tables and tables.has_tables(self._network)

    def table_caveats(self) -> list[str]:
        """What to say if the tables that came with the weights do not fit them. It also warns, once."""
        if not (self._uses_tables and self.keeps_given_tables()):
            return []
        caveats = [
            f"the tables of {self._runner.name}.{name} are older than its weights, so its files are too "
            "large; give update=true, or call update(force=True) before you save the model"
            for name in tables.stale_tables(self._network)[:1]
        ]
        if caveats and not self._warned:
            self._warned = True
            warn(caveats[0])
        return caveats

    def hash_of(self, network: nn.Module, parameters_hash: bytes) -> bytes:
        buffers = {
            key: value
            for key, value in network.state_dict(keep_vars=True).items()
            if isinstance(value, Tensor)
            and not (isinstance(value, nn.Parameter) or key.endswith(tables.TABLES))
            and value.is_floating_point()
        }
        return hashlib.sha256(parameters_hash + hash_weights(buffers)).digest()[:4]

    def _refresh(self) -> None:
        """Bring the network that codes, its tables and the hash up to date with the weights."""
        runner = self._runner
        with preparation_lock:
            in_float64 = any(weight.dtype == torch.float64 for weight in self._network.parameters())
            if self._state == (in_float64, sample_state(self._network)):
                return
            batch = runner.small_batch()
            if runner.tried_state != sample_state(self._network):
                runner.try_batch(batch)  # masked convolutions zero their weights when they run
            # A copy codes in its place, so that files do not depend on `.double()`.
            network = float32_copy(self._network).eval() if in_float64 else self._network
            digest = hash_weights(dict(network.named_parameters()))
            if not tables.has_tables(network) or self._parameters_hash not in (b"", digest):
                self._own_tables = True
                if hasattr(network, "compress"):
                    tables.drop_tables(self._network)
                    with runner.preparing("building its tables"), runner.calling("update"), coding():
                        tables.build_tables(network)
            elif not self._parameters_hash:
                self.table_caveats()  # the network may have been trained since it was wrapped
            self._coding_network, self._portable = network, None
            self._parameters_hash, self._hash = digest, self.hash_of(network, digest)
            self._state = in_float64, sample_state(self._network)

    def _prepared(self, *, exact: bool) -> Any:
        """What has the `compress` and `decompress` to call."""
        runner = self._runner
        with preparation_lock:
            self._refresh()
            if exact and self._portable is None:
                with runner.preparing("preparing exact arithmetic"), runner.calling("update"):
                    self._portable = Portable(self._coding_network, runner.small_batch(), runner.levels)
            return self._portable if exact else self._coding_network

    def _names(self) -> list[str]:
        return list(method_parameters(self._network, "decompress"))

    def _trial(self, batch: Tensor, level: Level, *, exact: bool) -> tuple[Payload, Layout]:
        with self._runner.preparing("coding a small trial image"):
            payload = self._compress(batch, {**level, **self._runner.levels[0]}, exact=exact)
        self._layout = Layout(payload.arguments, (batch.shape[2], batch.shape[3]))
        return payload, self._layout

    def _compress(self, batch: Tensor, level: Level, *, exact: bool) -> Payload:
        network, named = self._prepared(exact=exact), taken_by(self._network, "compress", level)
        batch = converted_for(self._coding_network, batch)
        with self._runner.calling("compress", batch, **named), coding() as symbols:
            out = network.compress(batch, **named)
        check = check_of(symbols.written) if symbols.written.any() else b""
        return Payload(exact, check, *decoder_arguments(self._network, out, level))

    def _decompress(self, payload: Payload, image: Size) -> tuple[Tensor, bytes]:
        runner, network = self._runner, self._prepared(exact=payload.exact)
        listed, named = decoder_call(self._network, payload.arguments, payload.level)
        pixels = math.prod(runner.largest_padded(image))
        with runner.calling("decompress", *listed, **named), coding(pixels) as symbols:
            out = network.decompress(*listed, **named)
        x_hat, channels = out.get("x_hat") if isinstance(out, Mapping) else out, runner.channels()
        if not (isinstance(x_hat, Tensor) and x_hat.ndim == 4 and x_hat.shape[:2] == (1, channels)):
            raise other_interface(
                self._network, "decompress", f"a dict with x_hat, (1, {channels}, H, W)", out
            )
        if x_hat.shape[2] < image[0] or x_hat.shape[3] < image[1]:
            raise RatelabError(f"{runner.name}.decompress gave {tuple(x_hat.shape[2:])}, not {image}")
        return x_hat, check_of(symbols.read)
