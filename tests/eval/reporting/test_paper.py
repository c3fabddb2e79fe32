"""From a study to a paper: several sets, and the figure, table and crops drawn from what was saved."""

import csv
import itertools
import json
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from PIL import Image

from ratelab import RatelabError, RatelabWarning
from ratelab.display import plot_style
from ratelab.eval import Curve, compare, load_study
from ratelab.eval.reporting.crops import Sheet, Tile
from ratelab.eval.reporting.crops import draw as draw_crops
from ratelab.eval.reporting.latex import latex_text
from ratelab.eval.running.views import busiest_box
from support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:Glyph", "ignore:.*(different ranges|lacks 中|font has 中)")
ODD = "λ=0.01_a&b"
PAPER = Curve("Pä$per$ 中", {"bpp": [0.5, 1.2, 3], "psnr": [27, 33, 40]})


@pytest.fixture(scope="module")
def study(tmp_path_factory, crops):
    home = tmp_path_factory.mktemp("paper")
    for index, crop in enumerate(crops):
        (home / "AB"[index // 2]).mkdir(exist_ok=True)
        Image.fromarray(crop).save(home / "AB"[index // 2] / f"image{index}.png")
    PAPER.save(home / "paper.json")
    options = {"sweeps": "quality:10,40,70,90", "metrics": ["psnr", "ssim"], "views": 0, "cache": False}
    codecs = ["libjpeg", f"{ODD}=webp", "_fast=jpeg:effort=fast"]
    sets = {"A": home / "A", "B/2": home / "B"}
    return compare(sets, codecs, published=home / "paper.json", out=home / "study", **options), home / "study"


def legend_of(figure):
    (legend,) = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    return legend


def test_sets_stay_apart_and_a_saved_study_is_the_same_study(study, quick):
    result, out = study
    alone = quick(out.parent / "B", "libjpeg", sweeps="quality:10,40,70,90").curves["libjpeg"]
    assert result["b/2"].curves["libjpeg"].results["bpp"] == alone.results["bpp"]
    assert str(load_study(out)) == str(result) and load_study(out).bd(ODD, dataset="A") == result["A"].bd(ODD)
    assert load_study(out / "B_2").images == ["image2.png", "image3.png"]
    assert (out / "A/curves/libjpeg.json").exists() and (out / "A/per_image.csv").exists()
    with pytest.raises(RatelabError, match="several data sets"):
        result.bd(ODD)


def test_the_saved_config_repeats_the_run_and_flags_override_it(study, run_cli, tmp_path):
    result, out = study
    shutil.copy(out / "study.toml", tmp_path / "study.toml")
    own = (tmp_path / "study.toml").read_text("utf-8").partition("\n")[2]
    (tmp_path / "study.toml").write_text(own, "utf-16")
    flags = ["--config", tmp_path / "study.toml", "--out", tmp_path, "--jobs", 1]
    assert run_cli("compare", *flags, "--anchor", ODD, "--dataset", f"A={out.parent / 'A'}")[0] == 0
    again = load_study(tmp_path)
    assert again.anchor == ODD and again.bd(ODD, anchor="libjpeg") == result["A"].bd(ODD)
    assert (tmp_path / "study.toml").read_text("utf-16") == own, "the user's own file is kept"


def test_a_study_of_format_1_still_opens():
    stored = load_study(FIXTURES / "study-v1.json")
    assert stored.images == ["0.png", "1.png"] and stored.bd("W").interval and "W" in stored.table()


def test_plot_and_table_need_no_torch(study, tmp_path):
    code = (
        "import sys; from ratelab.cli.main import app\n"
        "for words in (['plot', '--out', 'a.pdf'], ['table', '--common-range', '--out', 'a.md']):\n"
        "    app([*words, sys.argv[1]], standalone_mode=False)\n"
        "assert not {'torch', 'numba'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code, study[1]], cwd=tmp_path, check=True)
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and "**" in (tmp_path / "a.md").read_text("utf-8")


def test_the_default_figure_is_fit_for_a_column(study, tmp_path):
    figure = study[0]["A"].plot()
    figure.savefig(tmp_path / "own.pdf")
    (axes,), legend = figure.axes, legend_of(figure)
    assert figure.get_figwidth() == 3.25 and not axes.get_title() and not figure.get_suptitle()
    assert {
        text.get_fontsize() for text in (*legend.get_texts(), *axes.get_xticklabels(), axes.yaxis.label)
    } == {8}
    assert b"/Type3" not in (tmp_path / "own.pdf").read_bytes()
    assert [text.get_text() for text in legend.get_texts()] == [
        ODD,
        "_fast",
        "libjpeg",
        PAPER.name,
        "published results",
    ]
    assert [line.is_dashed() for line in legend.get_lines()] == [False] * 3 + [True] * 2
    assert len({line.get_marker() for line in axes.lines}) == 4
    figure.draw_without_rendering()
    for line in axes.lines:
        x, y = line.get_xydata().T
        dense = np.linspace(x[0], x[-1], 200)
        assert not legend.get_window_extent().count_contains(
            axes.transData.transform(np.c_[dense, np.interp(dense, x, y)])
        )
        assert line is axes.lines[-1] or y.max() < axes.get_ylim()[1]


def test_a_crowded_legend_moves_out_of_the_panel():
    curves = [Curve(f"a long name {n}", {"bpp": [0.1, 1], "psnr": [20 + n, 30 + n]}) for n in range(16)]
    figure = load_study(*curves).plot()
    figure.draw_without_rendering()
    assert not legend_of(figure).get_window_extent().overlaps(figure.axes[0].get_tightbbox())
    assert (
        len(
            {
                (line.get_marker(), line.get_linestyle(), line._dash_pattern[1][0])
                for line in figure.axes[0].lines
            }
        )
        == 16
    )


def test_with_an_inset_long_names_go_below_in_columns():
    names = [f"A codec with quite a long name, number {n}" for n in range(7)]
    curves = [
        Curve(name, {"bpp": [0.1, 0.4, 1], "psnr": [28, 33 + n / 9, 36]}) for n, name in enumerate(names)
    ]
    figure = load_study(*curves).plot(inset=(0.3, 0.5, 32, 34))
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in legend_of(figure).get_texts()]
    assert len({box.x0 for box in boxes}) == 2 and all(0 < box.x0 < box.x1 < figure.bbox.x1 for box in boxes)


def test_a_curve_has_one_colour_on_the_page_and_in_every_figure(study):
    result, out = study
    pages = [(folder / "report.html").read_text("utf-8") for folder in (out, out / "B_2")]
    styles, same = (json.loads(re.search('id="data">(.*?)</script>', text)[1])["styles"] for text in pages)
    assert styles == same
    for source in (result["A"], load_study(out / "B_2")):
        first, second, _ = source.plot(curves=[PAPER.name, "libjpeg", ODD], highlight=ODD).axes[0].lines
        for line, name in ((first, f"{PAPER.name} (published)"), (second, "libjpeg")):
            assert (line.get_color(), line.get_marker()) == (styles[name]["colour"], styles[name]["marker"])


def test_a_name_gets_a_font_that_has_its_characters_or_a_warning(monkeypatch):
    def families(name):
        figure = load_study(Curve(name, PAPER.results)).plot()
        return legend_of(figure).get_texts()[0].get_fontfamily()

    # This stands for a Chinese font: matplotlib ships it, and it has a character that the usual two lack.
    monkeypatch.setattr(
        plot_style, "_installed_fonts", lambda: [("DejaVu Sans Mono", findfont("DejaVu Sans Mono"))]
    )
    with warnings.catch_warnings(action="error"):
        assert families("a⍋")[-1] == "DejaVu Sans Mono" and "DejaVu Sans Mono" not in families("é")
    with pytest.warns(RatelabWarning, match="no installed font has 我们"):
        families("我们 v2")


def test_curves_are_chosen_renamed_and_highlighted_in_panels(study):
    result = study[0]
    figure = result.plot(
        ["psnr", "ssim"], curves=[f"{ODD}=Ours", "libjpeg"], highlight="Ours", log=True, xlim=(1, 3)
    )
    assert [axes.get_title() for axes in figure.axes] == ["A", "B/2"] * 2 and figure.get_figwidth() == 6.875
    assert [text.get_text() for text in legend_of(figure).get_texts()] == ["Ours", "libjpeg"]
    ours, other = figure.axes[2].lines
    ssim = np.array(result["A"].curves[ODD].results["ssim-rgb"])
    assert (
        ours.get_ydata() == pytest.approx(-10 * np.log10(1 - ssim))
        and ours.get_linewidth() > other.get_linewidth()
    )
    assert figure.axes[0].get_xscale() == "log" and figure.axes[0].get_xlim() == (1, 3)

    axes = Figure().subplots()
    assert result["A"].plot(ax=axes, inset=np.array([1, 2, 28, 36])) is axes.figure
    assert axes.child_axes[0].get_xlim() == (1, 2) and len(axes.child_axes[0].lines) == 4


def test_bd_rate_is_plotted_against_time_with_labels_apart(study):
    (axes,) = study[0]["A"].plot(against="decode-time").axes
    assert axes.lines[0].get_ydata()[0] == study[0]["A"].bd(ODD).rate and " dB" in axes.get_ylabel()
    boxes = [text.get_window_extent() for text in axes.texts if text.get_text()]
    assert len(boxes) == 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_table_holds_the_bd_rates_with_their_ranges(study):
    result = study[0]
    rows = {
        row["codec"]: row for row in csv.DictReader(result.table(format="csv", intervals=True).splitlines())
    }
    delta = result["B/2"].bd(ODD, metric="ssim")
    keys = ("BD-rate (%)", "range from", "range to", "interval from", "interval to")
    found = [float(rows[ODD][f"B/2, SSIM {key}"]) for key in keys]
    assert found == pytest.approx([delta.rate, *delta.range, *delta.interval], abs=1e-5)
    text = result.table("psnr", datasets="A", curves=["libjpeg", ODD], per_image=True, format="markdown")
    assert f"**{np.mean(result['A'].bd(ODD).per_image):+.1f}**" in text and text.count("**") == 2
    caption = re.search(r"\\caption\{(.*)\}\\label\{tab:bd-rate\}", result.table())[1]
    assert "against libjpeg on A (2 images) and B/2" in caption
    assert "cover PSNR from {:.1f} to {:.1f} dB".format(*result["A"].bd(ODD).range) in result.table(
        curves=ODD
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_and_figures_fit_a_two_column_page(study, run_cli, tmp_path):
    out = study[1]
    flags = ["--intervals", "--columns", "parameters,macs,times", "--curve", 'libjpeg=[a]*\\^~--%#{<"é']
    assert (
        run_cli("table", out, *flags, "--curve", ODD, "--curve", PAPER.name, "--out", tmp_path / "bd.tex")[0]
        == 0
    )
    assert run_cli("plot", out, "--dataset", "A", "--out", tmp_path / "rd.pdf")[0] == 0
    (tmp_path / "page.tex").write_text(
        r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}"
        r"\textwidth=6.875in \columnsep=0.375in \parindent=0pt \begin{document}"
        rf"Table~\ref{{tab:bd-rate}}\input{{bd}}\input{{{out.as_posix()}/table}}\par\includegraphics{{rd}}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0 and b"Overfull \\hbox" not in done.stdout, done.stdout.decode(
        errors="replace"
    )[-1500:]
    assert latex_text(ODD) == r"$\lambda$=0.01\_a\&b" and latex_text("Ωé--") == r"$\Omega$\'{e}-{}-"


def test_crops_show_each_codecs_own_pixels_at_about_the_rate(study):
    figure = load_study(study[1]).crops(
        "image2", bpp=2, box=(8, 4, 32, 16), curves=["libjpeg", ODD], errors=True
    )
    original, first, _, error, _ = (axes.images[0].get_array() for axes in figure.axes[1:] if axes.images)
    assert np.array_equal(original, np.asarray(Image.open(study[1].parent / "B/image2.png"))[4:20, 8:40])
    assert np.allclose(error, np.sqrt(((first.astype(float) - original) ** 2).mean(2)))
    rates = [float(rate) for text in figure.texts for rate in re.findall(r"([\d.]+) bpp", text.get_text())]
    assert rates == pytest.approx([2, 2], rel=0.06)


@pytest.mark.parametrize(("errors", "width"), [(False, "page"), (True, "page"), (False, "column")])
def test_crops_leave_no_hole_and_keep_each_caption_below_its_picture(errors, width):
    picture = Image.new("RGB", (32, 32))
    tiles = [
        Tile(f"codec{n}", "", picture, 0.5, {"psnr-rgb": 30}, np.ones((32, 32)) if n in (1, 3) else None)
        for n in range(5)
    ]
    sheet = Sheet("image", picture, (0, 0, 16, 16), tiles, ["† codec1: a doubt."])
    figure = draw_crops(sheet, errors=errors, width=width)
    boxes = [axes.bbox for axes in figure.axes if axes.images]
    assert len(boxes) == 2 + 5 + 2 + 5 * errors and figure.texts[-1].get_text() == sheet.warnings[0]
    assert all(b.x0 - a.x1 < 0.1 * a.width for a, b in itertools.pairwise(boxes) if a.y0 == b.y0)
    names = [text for text in figure.texts if re.fullmatch(r"image|Original|codec\d", text.get_text())]
    for box, name in zip(boxes, names, strict=True):
        label = name.get_window_extent()
        assert box.x0 < label.x0 < label.x1 < box.x1 and 0 < box.y0 - label.y1 < label.height


def test_the_box_goes_where_the_codecs_differ():
    plain, odd = np.zeros((200, 300), np.uint8), np.zeros((200, 300), np.uint8)
    odd[160:192, 40:72] = 50
    original = Image.fromarray(np.tri(200, 300, dtype=np.uint8) * 255)
    assert busiest_box(original, [Image.fromarray(plain), Image.fromarray(odd)], (32, 32)) == (
        40,
        160,
        32,
        32,
    )


@pytest.mark.parametrize(
    "words",
    [
        "plot --curve nope",
        "plot --metric lpips",
        "plot --width 0",
        "plot --inset 1,2",
        "plot --against macs",
        "plot --out a.jpg",
        "plot --math --curve libjpeg=$\\nope$",
        "table --dataset nope",
        "table --columns nope",
        "table --out a.xls",
        "crops --image nope",
        "crops --box 0,0,500,5",
    ],
)
def test_a_wrong_choice_gets_one_line_and_no_file(study, run_cli, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    code, _, err = run_cli(*words.split(), study[1])
    assert code == 1 and err.count("\n") == 1 and not list(tmp_path.glob("*.*"))


@pytest.mark.parametrize("damage", [lambda text: text[:-50], lambda text: text.replace('"curves"', '"c"')])
def test_a_damaged_study_gets_one_line(study, run_cli, tmp_path, damage):
    (tmp_path / "study.json").write_text(damage((study[1] / "study.json").read_text()))
    code, _, err = run_cli("table", tmp_path)
    assert code == 1 and "is damaged" in err and err.count("\n") == 1


def test_a_curve_answers_to_its_first_words_if_no_other_does():
    points = {"bpp": [0.2, 0.5, 1], "psnr-rgb": [28, 32, 36]}
    study = load_study(*(Curve(name, points) for name in ("BPG 8b 444", "VTM 9", "VTM 23")))
    assert "H.265" in study.table(curves=["bpg=H.265", "vtm 23"])
    with pytest.raises(RatelabError, match="unknown curve 'vtm'"):
        study.table(curves=["vtm"])
