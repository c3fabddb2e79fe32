"""A finished comparison as the user meets it: its figures, and the calls that present them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ratelab.disk.files import PathLike, check_distinct, write_bytes
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.quality.names import metric_key
from ratelab.eval.rd.bjontegaard import Delta, Range, warn_of_doubts
from ratelab.eval.rd.curves import Curve
from ratelab.eval.reporting import formats, paper_table, tables
from ratelab.eval.reporting.selection import Names, full_name, rejections, select
from ratelab.eval.study import Failure, LosslessResult, SetResults, Study
from ratelab.eval.study_files import read_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Value = TypeVar("Value")


class _OfTheSet(Generic[Value]):
    """An attribute of a comparison's one set of images."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, comparison: "Comparison | None", owner: type) -> Value:
        return self if comparison is None else getattr(comparison._one_set(self.name), self.name)  # type: ignore[return-value]

    def __set__(self, comparison: "Comparison", value: Value) -> None:
        setattr(comparison._one_set(self.name), self.name, value)


class Comparison:
    """What `compare` and `load_study` return. Printing it gives the tables that the command prints.

    A notebook shows those tables and a plot. With several data sets, `result["Kodak"]` is the comparison
    on one of them.
    """

    curves = _OfTheSet[dict[str, Curve]]()
    """By name: the measured curves, then the published ones."""
    anchor = _OfTheSet[str | None]()
    """The name of the curve that BD-rates are measured against."""
    lossless = _OfTheSet[list[LosslessResult]]()
    """The mean rate, ratio and times of each lossless codec, smallest files first."""
    images = _OfTheSet[list[str]]()
    """The names of the images that the means are taken over."""
    computed: int
    """How many results, each of one image at one setting, the run computed."""
    cached: int
    """How many results it took from the cache."""

    def __init__(self, *, _study: Study, **running: Any) -> None:
        self._study, self._running = _study, running  # `crops` codes with the run's own objects
        self.computed, self.cached = _study.computed, _study.cached

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_running": {}}

    @property
    def datasets(self) -> list[str]:
        """The names of its data sets. It is empty if the images were given without a name."""
        return [results.name for results in self._study.sets if results.name]

    def __getitem__(self, dataset: str) -> "Comparison":
        return Comparison(_study=self._study.part(self._study.chosen_sets(dataset)), **self._running)

    @property
    def notes(self) -> list[str]:
        """Sentences on what was left out or changed, and the warnings about each curve."""
        curves = (curve for results in self._study.sets for curve in results.curves.values())
        doubts = (f"{curve.name}: {warning}." for curve in curves for warning in curve.warnings)
        return [*self._general_notes(), *dict.fromkeys(doubts)]

    @property
    def failures(self) -> list[Failure]:
        """What could not be measured, each with its `image`, `codec`, `setting` and `cause`."""
        sets = self._study.sets
        if len(sets) == 1:
            return sets[0].failures
        # A codec that was rejected has no image, and is the same failure in every set.
        named = (f._replace(image=f.image and f"{s.name}/{f.image}") for s in sets for f in s.failures)
        return list(dict.fromkeys(named))

    def bd(
        self, name: str, *, anchor: str | None = None, metric: str = "psnr-rgb", dataset: str | None = None
    ) -> Delta:
        """A curve against the anchor or another: in the run's range for PSNR, else where they overlap."""
        results = self._study.chosen_sets(dataset)[0] if dataset else self._one_set("bd")
        name, anchor = (full_name([results], given) for given in (name, anchor or results.anchor or name))
        delta = results.delta(name, anchor, metric_key(metric))
        warn_of_doubts(results.curves[anchor], results.curves[name], delta)
        return delta

    def plot(
        self,
        metric: str | Sequence[str] = "psnr-rgb",
        *,
        metrics: str | Sequence[str] | None = None,
        datasets: str | Sequence[str] | None = None,
        curves: Names | None = None,
        highlight: str | None = None,
        against: str = "bpp",
        anchor: str | None = None,
        common_range: bool | None = None,
        log: bool | None = None,
        xlim: Range | None = None,
        ylim: Range | None = None,
        inset: Sequence[float] | None = None,
        width: str | float | None = None,
        height: float | None = None,
        math: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
        out: PathLike | None = None,
    ) -> "Figure":
        """A figure for a paper, a panel for each data set and metric. With `out`, also a PDF, SVG or PNG.

        `metrics` is another name for `metric`. `curves` chooses and orders the curves, and as a mapping
        renames them. `against` is "bpp" for rate-distortion curves, or "decode-time", "encode-time", "macs"
        or "parameters" for each codec's BD-rate against `anchor`, with `common_range` as in `table`. `log`
        makes that axis logarithmic. `inset` magnifies (lowest x, highest x, lowest y, highest y). `width`
        is "column", "page" or inches, and `height` is in inches. With `math`, names may hold `$…$`. With
        `ax`, one for each panel, it draws there, in the style of their figure.
        """
        from ratelab.eval.reporting import plots

        choices = plots.Choices(highlight, against, log, xlim, ylim, inset, width, height, math)
        chosen = _either(metrics, metric, "psnr-rgb")
        selection = select(self._study, chosen, datasets, curves, anchor, None, common_range)
        return self._saved(plots.draw(selection, choices, ax), out)

    def table(
        self,
        metric: str | Sequence[str] | None = None,
        *,
        metrics: str | Sequence[str] | None = None,
        datasets: str | Sequence[str] | None = None,
        curves: Names | None = None,
        anchor: str | None = None,
        range: Range | None = None,
        common_range: bool | None = None,
        columns: str | Sequence[str] = (),
        intervals: bool = False,
        per_image: bool = False,
        caption: str | None = None,
        label: str = "tab:bd-rate",
        format: str | None = None,
        out: PathLike | None = None,
    ) -> str:
        """BD-rates for a paper: codecs down, data sets and metrics across.

        `metrics` is another name for `metric`. By default they are those that the run named, or PSNR. The
        best figure is in bold if all in its column cover one range, which `common_range` brings about; its
        default is the run's. `columns` adds any of "parameters", "macs" and "times". `intervals` adds 95%
        intervals, and `per_image` takes the mean of the images' own BD-rates. `format` is "latex",
        "markdown", "csv" or "text": by default that of the file `out`, or else LaTeX.
        """
        chosen = _either(metrics, metric, None) or paper_table.usual_metrics(self._study)
        selection = select(self._study, chosen, datasets, curves, anchor, range, common_range)
        table = paper_table.build(
            selection, [columns] if isinstance(columns, str) else columns, intervals, per_image
        )
        kind = format or ("latex" if out is None else formats.format_of_file(out))
        check_choice("table format", kind, formats.FORMATS.values())
        text = paper_table.render(table, kind, caption, label)
        if out is not None:
            self._write(out, text.encode())
        return text

    def crops(
        self,
        image: str | None = None,
        *,
        bpp: float | None = None,
        box: Sequence[int] | None = None,
        dataset: str | None = None,
        curves: Names | None = None,
        metrics: str | Sequence[str] | None = None,
        errors: bool = False,
        bits: bool = False,
        width: str | float | None = None,
        device: str | None = None,
        out: PathLike | None = None,
    ) -> "Figure":
        """The usual visual comparison: the whole image with a box, then each codec's crop at about `bpp`.

        `image` is a name or a stem; by default the first. `box` is (left, top, width, height); by default,
        where the codecs differ most. `errors` adds error maps, and `bits` where each learned codec spends its
        bits. Codecs that the cache cannot serve code the image again, so a saved study's specs are built and
        run.
        """
        from ratelab.eval import cropping
        from ratelab.eval.reporting import crops

        results, index = cropping.find_image(self._study, image, dataset)
        selection = select(
            self._study, metrics or paper_table.usual_metrics(self._study), results.name or None, curves, None
        )
        sheet = cropping.gather(
            self._study, selection, index, bpp, box, bits=bits, device=device, **self._running
        )
        return self._saved(crops.draw(sheet, errors=errors, width=width), out)

    def save(self, folder: PathLike) -> Path:
        """Write the study, report, plots, tables and curves into a folder. Return the report's path."""
        from ratelab.eval.reporting.folder import study_files

        files = {Path(folder, name): data for name, data in study_files(self._study, Path(folder)).items()}
        for path in filter(Path.exists, files):
            for source in self._study.inputs:
                if Path(source).name != "study.json":  # saving it again is no loss
                    check_distinct(source, path)
        for path, data in files.items():
            write_bytes(path, data)
        return Path(folder, "report.html")

    def __str__(self) -> str:
        texts = map(formats.as_text, tables.summary(self._study))
        notes = "\n".join(f"note: {note}" for note in self._general_notes())
        return "\n\n".join(filter(None, [*texts, notes]))

    def _repr_html_(self) -> str:
        from ratelab.eval.reporting import page, paper

        held = [key for results in self._study.sets for c in results.curves.values() for key in c.metrics()]
        metrics = [key for key in paper_table.usual_metrics(self._study) if key in held] or held[:1]
        png = paper.file_of(self.plot(metrics[:4], width="page"), ".png", dpi=170) if metrics else None
        return page.for_notebook(self._study, self._general_notes(), png)

    def __repr__(self) -> str:
        sets = self._study.sets
        names = dict.fromkeys(name for s in sets for name in [r.name for r in s.records] or s.curves)
        return f"<Comparison of {', '.join(names)} on {', '.join(s.name or s.image_count() for s in sets)}>"

    def _general_notes(self) -> list[str]:
        """All the notes but the curves' own warnings, which stand below their tables."""
        sets = self._study.sets
        notes = (f"{results.name}: " * (len(sets) > 1) + note for results in sets for note in results.notes)
        return [*rejections(sets, brief=False), *notes]

    def _one_set(self, attribute: str) -> SetResults:
        if len(self._study.sets) > 1:
            raise RatelabError(
                f"there are several data sets; choose one, as in result[{self.datasets[0]!r}].{attribute}"
            )
        return self._study.sets[0]

    def _saved(self, figure: "Figure", path: PathLike | None) -> "Figure":
        from ratelab.eval.reporting import paper

        if path is not None:
            self._write(path, paper.file_of(figure, Path(path).suffix))
        return figure

    def _write(self, path: PathLike, data: bytes) -> None:
        for source in self._study.inputs:
            check_distinct(source, path)
        write_bytes(path, data)


def _either(metrics: Any, metric: Any, default: str | None) -> Any:
    if metrics is not None and not (metric is None or metric == default):
        raise RatelabError("give metric or metrics, not both")
    return metrics or metric


def load_study(*sources: PathLike | Curve) -> Comparison:
    """Open the folder that `compare` wrote, curve files and folders of them, `Curve` objects, or a mix."""
    if not sources:
        raise RatelabError("name a study's folder, or curve files")
    return Comparison(_study=read_study(sources))
