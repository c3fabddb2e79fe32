"""What a table may rank, and what stands beside its figures."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from ratelab import RatelabError, RatelabWarning
from ratelab.eval import Curve, bd, load_study, read_curve
from ratelab.eval.quality.names import JPEG_AI
from ratelab.eval.reporting import page, tables
from ratelab.eval.study import CodecRecord
from ratelab.eval.study_files import read_study, study_bytes
from support.paths import FIXTURES


def line(name, low, high, gain=0.0, **fields):
    """Its rate is the anchor's times exp(gain × (PSNR − 28)), so every BD-rate is known."""
    psnr = np.linspace(low, high, 4)
    return Curve(
        name, {"bpp": np.exp((0.2 + gain) * (psnr - 28) - 2).tolist(), "psnr": psnr.tolist()}, **fields
    )


def rates(text, column="PSNR BD-rate (%)"):
    return {row["codec"]: float(row[column] or "nan") for row in csv.DictReader(text.splitlines())}


# The narrow curve looks best only because it covers the qualities at which both gain most.
CURVES = line("anchor", 28, 38), line("wide", 28, 38, -0.03), line("narrow", 33, 38, -0.025)


def test_figures_over_different_ranges_are_not_ranked():
    study = load_study(*CURVES)
    for kind in ("latex", "markdown"):
        with pytest.warns(RatelabWarning, match="--common-range"):
            text = study.table(format=kind)
        printed = re.sub(r"(?m)^(%|<!--).*", "", text)
        assert (
            not re.search(r"bfseries|\*\*|bold|common", printed) and "narrow covers 33.0 to 38.0" in printed
        )
    assert "--common-range" in study.table(format="text")
    assert "**-13.9**" in study.table(curves=["anchor", "wide"], format="markdown")


@pytest.mark.filterwarnings("error")
def test_the_common_range_is_the_one_that_all_cover(run_cli, tmp_path):
    study = load_study(*CURVES)
    expected = {"anchor": 0, "wide": 100 * np.expm1(-0.03 * 7.5), "narrow": 100 * np.expm1(-0.025 * 7.5)}
    assert rates(study.table(common_range=True, format="csv")) == pytest.approx(expected, abs=1e-5)
    latex = study.table(common_range=True)
    assert re.search(r"wide & \{\\bfseries", latex) and "PSNR from 33.0 to 38.0 dB." in latex
    assert r"\multicolumn{1}{c}{BD-rate (\%)}" in latex
    for number, curve in enumerate(CURVES):
        curve.save(tmp_path / f"{number}.json")
    code, out, _ = run_cli("table", tmp_path, "--common-range")
    assert code == 0 and "-20.1" in out and "common-range" not in out


def test_the_common_range_is_in_the_metrics_own_unit_where_lower_is_better():
    curves = [
        Curve(c.name, {"bpp": c.results["bpp"], "lpips": 4 - np.array(c.results["psnr"]) / 10})
        for c in CURVES
    ]
    text = load_study(*curves).table("lpips", common_range=True, format="text")
    assert "LPIPS from 0.2 to 0.7" in text and "-20.1" in text


def test_curves_without_a_common_range_are_named():
    text = load_study(CURVES[0], line("low", 28, 33), line("high", 33.5, 38)).table(common_range=True)
    assert text.count("n/a") == 2 and text.count("high and low share too little") == 1


def test_each_image_has_its_own_common_range():
    def of_two_images(name, lows, gain):
        own = [line(name, low, 38, gain).results for low in lows]
        rows = {"bpp": np.array([r["bpp"] for r in own]), "psnr-rgb": np.array([r["psnr"] for r in own])}
        return Curve(name, {key: values.mean(0) for key, values in rows.items()}, images="ab", per_image=rows)

    rows = (("anchor", (28, 28), 0), ("wide", (28, 28), -0.03), ("narrow", (30, 34), -0.025))
    study = load_study(*(of_two_images(*row) for row in rows))
    assert "not ranked" in study.table(per_image=True, format="text")
    found = rates(study.table(per_image=True, common_range=True, format="csv"))
    assert found["wide"] == pytest.approx(100 * np.expm1(-0.03 * np.array([6, 8])).mean(), abs=1e-5)


def test_jpeg_ais_seven_get_their_mean():
    def scored(name, factors):
        results = {"bpp": [0.25, 0.5, 1], "psnr": [30, 33, 36]}
        for key, factor in zip(JPEG_AI, factors, strict=False):
            results[key] = [0.3, 0.2, 0.1] if key == "nlpd" else [30, 33, 36]
            results[f"bpp:{key}"] = [factor * rate for rate in results["bpp"]]
        return Curve(name, results)

    study = load_study(scored("anchor", [1] * 7), scored("a", [0.9] * 6 + [0.2]), scored("six", [0.5] * 6))
    found = rates(study.table(metrics="jpeg-ai", format="csv"), "Mean BD-rate (%)")
    assert found == pytest.approx({"anchor": 0, "a": -20, "six": np.nan}, nan_ok=True)
    assert "VMAF & Mean & PSNR" in study.table(metrics="jpeg-ai,psnr")
    assert "Mean" not in study.table(metrics=JPEG_AI[:6])


def test_metrics_is_another_name_for_metric():
    curves = [replace(c, results={**c.results, "psnr-y": c.results["psnr"]}) for c in CURVES[:2]]
    study = load_study(*curves)
    assert study.table(metrics="psnr,psnr-y") == study.table(["psnr", "psnr-y"]) != study.table()
    assert [axes.get_ylabel() for axes in study.plot(metrics=["psnr-y"]).axes] == ["PSNR, luma (dB)"]
    own = load_study(*(replace(c, results={**c.results, "lambda": c.results["psnr"]}) for c in CURVES[:2]))
    assert own.table(metrics=[lambda x, y: 0]) == own.table("lambda")  # as `compare` names it
    with pytest.raises(RatelabError, match="not both"):
        study.table("psnr", metrics="psnr-y")


@pytest.fixture
def stored():
    return read_study([FIXTURES / "study-v1.json"])


def opened(study, tmp_path):
    (tmp_path / "study.json").write_bytes(study_bytes(study))
    return load_study(tmp_path)


def change(study, name, **fields):
    (results,) = study.sets
    results.curves[name] = replace(results.curves[name], **fields)
    return results.curves[name]


def test_warnings_and_rates_without_header_are_told_everywhere(stored, tmp_path):
    curve = change(stored, "W", warnings=["its tables may be stale"], without_header=True)
    study, note = opened(stored, tmp_path), "W: its tables may be stale."
    figure = study.plot()
    drawn = " ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    texts = [study.table(format=kind, caption="Mine.") for kind in ("text", "markdown")]
    for text in (*texts, str(study), page.render(stored).decode(), study._repr_html_(), drawn):
        assert "W (without header)†" in text and f"† {note}" in text
        assert text is drawn or "strings alone" in text
    assert r"W (without header)$^\dagger$" in study.table() and note in study.notes
    assert re.search("W,without header,.*,its tables may be stale", study.table(format="csv"))
    assert all(
        b",without header" in csv_of(stored.sets[0])
        for csv_of in (tables.per_image_csv, tables.per_point_csv)
    )
    curve.save(tmp_path / "w.json")
    assert read_curve(tmp_path / "w.json").title == "W (without header)†"
    for call in (lambda: study.bd("W"), lambda: bd(curve, read_curve(tmp_path / "w.json"))):
        with pytest.warns(RatelabWarning, match="may be stale"):
            call()


def test_a_published_curve_of_the_same_name_hides_no_warning(stored, tmp_path):
    curve = change(stored, "W", warnings=["its tables may be stale"], without_header=True)
    opened(stored, tmp_path)
    study = load_study(tmp_path, Curve("W", curve.results))
    for text in (str(study), study.table(format="text")):
        assert "† W: its tables may be stale." in text and "strings alone" in text


def test_an_anchor_that_one_set_lacks_leaves_that_set_without_figures():
    study = load_study(*(replace(c, dataset="kodak") for c in CURVES[:2]), line("x", 28, 38, dataset="clic"))
    text = study.table(anchor="wide", format="csv")
    assert rates(text, "kodak, PSNR BD-rate (%)")["anchor"] == pytest.approx(100 * np.expm1(0.03 * 5))
    assert np.isnan(rates(text, "clic, PSNR BD-rate (%)")["x"])


def test_a_time_that_is_missing_is_not_shown_as_a_number(stored):
    results = stored.sets[0].curves["W"].results
    change(stored, "W", results={**results, "decoding_time": [np.nan] * len(results["bpp"])})
    assert b"nan ms" not in page.render(stored)


def test_advice_and_paths_stay_out_of_a_paper(stored, tmp_path):
    change(stored, "W", warnings=["its tables may be stale; call update()"])
    stored.sets[0].records.append(
        CodecRecord("Leak", "net", "", "", "", "", rejected="it leaks: see /home/a.py")
    )
    study = opened(stored, tmp_path)
    assert "be stale. Leak has no curve: it leaks.}" in study.table()
    assert "call update()" in str(study) and "/home/a.py" in str(study)


def test_a_rejected_codec_has_its_cause_in_place_of_figures(stored, tmp_path):
    stored.sets[0].records.append(
        CodecRecord("Leak", "net", "", "", "", "", rejected="its files need the encoder")
    )
    study, cause = opened(stored, tmp_path), "Leak has no curve: its files need the encoder"
    for text in (str(study), study.table(), page.render(stored).decode(), " ".join(study.notes)):
        assert text.count(cause) == 1
    assert "Leak" not in study.table(curves="W")
    for call in (lambda: study.bd("Leak"), lambda: study.plot(curves="Leak=Ours")):
        with pytest.raises(RatelabError, match=cause):
            call()


def test_the_page_claims_only_what_is_known_of_the_files(stored):
    records = stored.sets[0].records
    records[:] = [record._replace(standalone=record.name != "W") for record in records]
    text = page.render(stored).decode()
    assert "decoded from its bytes" not in text and "W: not known to decode in a fresh process" in text
    records[:] = [r._replace(standalone=True, checks=("all is well",) * (r.name == "W")) for r in records]
    text = page.render(stored).decode()
    assert "decoded from its bytes" in text and "W: checked that all is well." in text
    for name in stored.sets[0].own_names():
        change(stored, name, kind="estimated")
    assert "real file" not in page.render(stored).decode()


def test_a_metric_of_the_whole_set_has_figures_but_none_for_single_images(stored, tmp_path):
    stored.labels["fid"] = "FID"
    for name, curve in list(stored.sets[0].curves.items()):
        change(stored, name, results={**curve.results, "fid": [50 - v for v in curve.results["psnr-rgb"]]})
    study = opened(stored, tmp_path)
    delta = study.bd("W", metric="FID")
    assert delta.rate < 0 and delta.interval is None and not delta.per_image
    assert rates(study.table("fid", format="csv", intervals=True), "FID BD-rate (%)")["W"] == round(
        delta.rate, 6
    )
    assert "need values for each image" in study.table("fid", per_image=True)
    text = page.render(stored).decode()
    data = json.loads(re.search('id="data">(.*?)</script>', text)[1])
    assert "fid" in data["sets"][0]["order"] and "FID: one value for all the images" in text
    (tmp_path / "points.csv").write_bytes(tables.per_point_csv(stored.sets[0]))
    assert read_curve(f"{tmp_path}/points.csv:W").points("fid")[1] == pytest.approx(
        study.curves["W"].results["fid"]
    )


def test_a_notebook_shows_the_table_and_the_plot():
    shown = load_study(*CURVES[:2], line("<i>", 28, 38))._repr_html_()
    assert "−13.9" in shown and 'src="data:image/png;base64,iVBOR' in shown and "<i>" not in shown


def test_latex_warns_of_characters_that_it_lacks():
    with pytest.warns(RatelabWarning, match="pdfLaTeX lacks 中"):
        assert "U+4E2D" in load_study(CURVES[0], line("中", 28, 38)).table()
