"""Curves as people keep them, and telling which images they are for."""

import cProfile
import json
import math
import shutil

import pytest

from ratelab import RatelabError, RatelabWarning
from ratelab.eval import Curve, bd, load_study, read_curve, read_curves

A, B = {"bpp": [0.25, 0.5], "psnr-rgb": [30.5, 33]}, {"bpp": [0.2, 0.4], "psnr-rgb": [30, 34.25]}
SHEETS = {
    "long": "codec,bpp,psnr\nA,0.25,30.5\nA,0.5,33\nB,0.2,30\nB,0.4,34.25\n",
    "european": (
        "Table 2: results;;\n\nMethod;Rate (bpp);PSNR [dB]\nA;0,25;30,5\n;0,5;33\n;;\nB;0,2;30\n;0,4;34,25\n"
    ),
    "quoted commas": 'Model,BPP,PSNR\r\nA,"0,25","30,5"\r\nB,"0,2",30\r\nA,"0,5",33\r\nB,"0,4","34,25"\r\n',
    "hint": (
        "sep=;\n;qp;bpp;psnr-rgb\nA;37;0.25;30.5\nA;32;0.5;33\nB;37;0.2;30\nB;32;0.4;34.25\nSource: our "
        "runs\n"
    ),
    "side by side": "A\t\t\tB\t\nbpp\tPSNR\t\tbpp\tPSNR\n0.25\t30.5\t\t0.2\t30\n0.5\t33\t\t0.4\t34.25\n",
    "named columns": "A PSNR,A bpp,B PSNR,B bpp\n30.5,0.25,30,0.2\n33,0.5,34.25,0.4\n",
    "untidy": "codec,bpp,psnr\nA,0.25,30.5\na ,０．５,33\nB,0.2,30\nB,0.4,34.25\nTotal,1.35,127.75\n",
    "interleaved": "A bpp,B bpp,A PSNR,B PSNR\n0.25,0.2,30.5,30\n0.5,0.4,33,34.25\n",
    "markdown": "|Codec|bpp|PSNR|\n|:--|--:|--:|\n|A|0.25|30.5|\n|A|0.5|33|\n|B|0.2|30|\n|B|0.4|34.25|\n",
    "commented": (
        '# rate in bpp, PSNR in dB\n# a "quote\ncodec,bpp,psnr\n% bpp, psnr\nA,0.25,30.5  # qp 37\n'
        "#A,0.3,31\nA,0.5,33\n// more\nB,0.2,30\nB,0.4,34.25\n"
    ),
    "each image": (
        "codec,filename,qp,bpp,psnr\nA,x,37,0.2,30\nA,y,37.0,0.3,31\nA,mean,37,0.25,30.5\nA,y,32,0.25,32\n"
        "A,x,32,0.75,34\nB,x,1,0.1,29\nB,x,2,0.4,34\nB,y,1,0.3,31\nB,y,2,0.4,34.5\n"
    ),
    "stacked": "A\nbpp,psnr\n0.25,30.5\n0.5,33\n\nB\nbpp,psnr\n0.2,30\n0.4,34.25\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("layout", SHEETS)
def test_a_spreadsheet_is_read_however_it_is_laid_out(tmp_path, layout, encoding):
    (tmp_path / "paper.csv").write_bytes(SHEETS[layout].encode(encoding))
    assert {curve.name: curve.results for curve in read_curves(tmp_path / "paper.csv")} == {"A": A, "B": B}
    assert read_curve(f"{tmp_path}/paper.csv:B").results == B


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.25,30\n0.5,33\n", "needs a header"),
        ("bpp,psnr\n0.25,3O\n", "line 2: '3O' is not a number"),
        ("bpp,psnr\n#DIV/0!,30\n", "'#DIV/0!' is not a number"),
        ("bpp,psnr\n0,25,30,5\n", "more cells"),
        ("image,bpp,psnr\na.png,1,30\n", "each image"),
        ("seq,qp,bpp,psnr\na,1,1,30\na,1,2,31\na,2,3,32\nb,1,1,30\n", "tells an image's rows apart"),
        ("seq,qp,bpp,psnr\na,1,1,30\nb,2,2,31\n", "no image has every setting"),
        ("# Rates are in bpp, on our set\n0.25,30\n0.5,33\n", "needs a header"),
        ("bpp_y,bpp_z,psnr\n0.2,0.01,30\n", "which of bpp_y, bpp_z is the whole rate"),
        ("bpp,mse\n0.25,1,234.5\n", "thousands separators"),
        (SHEETS["long"], "several curves; name one"),
    ],
)
def test_an_unclear_spreadsheet_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(RatelabError, match=cause):
        read_curve(tmp_path / "a.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "# bpp psnr\n0.25 30.5\n0.5 33\n",
        "# Made in bpp, by us\n# bpp,psnr\n# (means)\n0.25,30.5\n0.5,33\n",
        "#\tbpp\tpsnr\n1\t0.25\t30.5\n2\t0.5\t33\n",
        "# Means over a set.\n# Left: the rate in bpp\n# Right: PSNR\n0.25, 30.5\n0.5, 33\n",
        "% Column 1: PSNR in dB\n% Column 2: bits per pixel\n30.5 0.25\n33 0.5\n",
        "bpp,bpp_y,bpp_z,psnr\n0.25,0.2,0.05,30.5\n0.5,0.4,0.1,33\n",
        "psnr,y_bpp,z_bpp,total_bpp\n30.5,0.2,0.05,0.25\n33,0.4,0.1,0.5\n",
        "bpp,psnr,bpp_y,psnr_y\n0.25,30.5,0.2,31\n0.5,33,0.4,34\n",
        "rate,target bpp,Rate (bpp),psnr\n1,0.2,0.25,30.5\n2,0.4,0.5,33\n",
        "latent_rate_bpp,rate_bpp,psnr_db,nn_rate_bpp,time\n0.2,0.25,30.5,0.05,1\n0.4,0.5,33,0.1,1\n",
        "name,beta,bpp,psnr\n1.png,8,0.2,30\n2.png,8,0.3,31\n1.png,4,0.25,32\n2.png,4,0.75,34\n",
        "bpp,psnr,path\n0.25,30.5,a.pth\n0.5,33,b.pth\n",
    ],
)
def test_comments_parts_of_the_rate_and_images_leave_one_curve(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    curve = read_curve(tmp_path / "a.txt")
    assert [values.tolist() for values in curve.points("psnr")] == list(A.values()) and curve.name == "a"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rows", "mse"),
    [
        ('0.25,"1,234"\n0.5,987', [1234, 987]),
        ('0.25,"1,234.5"\n0.5,"1,000,000"', [1234.5, 1e6]),
        ("0,25;1.234\n0,5;1.234,5", [1234, 1234.5]),
        ("0,25;1,234\n0,5;1\u202f234,5", [1.234, 1234.5]),
        ("0.25;1'234.5\n0.5;1.234", [1234.5, 1.234]),
        ("1,250;1,234\n2,500;2,468", [1.234, 2.468]),  # no rate is in the thousands
    ],
)
def test_thousands_are_told_from_decimals_by_the_other_cells(tmp_path, rows, mse):
    (tmp_path / "a.csv").write_text(f"bpp{';' if ';' in rows else ','}mse\n{rows}\n", "utf-8")
    assert read_curve(tmp_path / "a.csv").results["mse"] == mse


@pytest.mark.parametrize(
    ("text", "doubt", "rates"),
    [
        ("bpp;mse\n1;1,234\n2;987\n", "read as decimal", [1, 2]),
        ('rate,psnr\n850,28.5\n"1,700",31.5\n', "cannot be in bits per pixel", [850, 1700]),
        ("bpp,MS-SSIM\n1,93.5%\n2,98%\n", "is it in percent", [1, 2]),
        ("qp,bpp,psnr\n1,1,30\n1,2,31\n", "several rows at one setting", [1, 2]),
        ("img,qp,bpp,psnr\na,1,1,30\nb,1,9,20\na,2,2,33\n", "lacks some settings for b", [1, 2]),
    ],
)
def test_a_doubtful_reading_gets_a_warning(tmp_path, text, doubt, rates):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(RatelabWarning, match=doubt):
        assert read_curve(tmp_path / "a.csv").results["bpp"] == rates


@pytest.mark.filterwarnings("error")
def test_folders_laid_out_as_tensorflow_compressions_give_one_curve_a_codec(tmp_path):
    for metric, rows in {
        "PSNR/sRGB/R'G'B'": "0.25, 30.5\n0.5, 33",
        "PSNR/sRGB/Y'": "0.25, 32\n0.5, 35",
        "MS-SSIM/sRGB/R'G'B'": "0.5, 0.98\n1.0, 0.99",
    }.items():
        (folder := tmp_path / "set" / metric.replace("/", "_")).mkdir(parents=True)
        (folder / "codec.txt").write_text(
            '# Mean data for "Codec (4:4:4)" on tecnick.\n# The first column has the bits per pixel (bpp).\n'
            f"# The second column has {metric}.\n#\n# MS-SSIM is often shown in dB, as -10 * log10(1 - x).\n"
            f"\n{rows}\n"
        )
    (tmp_path / "notes.txt").write_text("Some results, in bpp.")
    (curve,) = load_study(tmp_path).curves.values()
    assert (curve.name, curve.dataset) == ("Codec (4:4:4) (published)", "tecnick")
    assert [[v.tolist() for v in curve.points(key)] for key in ("psnr", "psnr-y", "ms-ssim")] == [
        [[0.25, 0.5], [30.5, 33]],
        [[0.25, 0.5], [32, 35]],
        [[0.5, 1], [0.98, 0.99]],
    ]
    shutil.copy(folder / "codec.txt", folder / "tuned.txt")
    assert list(load_study(tmp_path).curves) == ["codec (published)", "tuned (published)"]


@pytest.mark.parametrize(("count", "mismatch"), [(24, False), (4, True)])
def test_a_file_laid_out_as_cool_chics_is_averaged_and_named(tmp_path, count, mismatch):
    rows = [f"{q}\tkodim{n + 1:02}\t64\t{30 + q + n % 2}\t{q / 4}" for n in range(count) for q in (1, 2)]
    (file := tmp_path / "Project/results/v5.0/image-kodak.tsv").parent.mkdir(parents=True)
    file.write_text("\n".join(["lmbda\tseq_name\tn_pixels\tpsnr_db\trate_bpp", *rows]))
    curve = read_curve(file)
    assert (curve.name, curve.results) == ("Project v5.0", {"bpp": [0.25, 0.5], "psnr-rgb": [31.5, 32.5]})
    assert bool(curve.mismatch(Curve("ours", A, dataset="kodak", images=["hash"] * 24))) == mismatch


@pytest.mark.parametrize(
    ("a", "b", "differ"),
    [
        ("clic2020-mobile/a", "clic2020-professional/a", True),
        ("clic/2020/mobile/a", "clic/2020/pro/a", True),
        ("CLIC/mobile", "CLIC/professional", True),
        ("x/a_CLIC20_pro_valid", "x/a-clic2020-professional-test", True),
        ("clic2020/a", "clic2022/a", True),
        ("div2k_valid/a", "DIV2K train/a", True),
        ("clic2020-pro/a", "CLIC_2020_Professional/a", False),
        ("clic/minnen2018", "clic2020-mobile/a", False),
        ("clic2020-valid/anchor", "clic2020-valid/test", False),
        ("kodak/trained on CLIC", "kodak/a", False),
    ],
)
def test_parts_of_a_public_set_are_different_images(tmp_path, a, b, differ):
    files = [tmp_path / f"{name}.json" for name in (a, b)]
    for file in files:
        Curve("", A).save(file)
    assert bool(read_curve(files[0]).mismatch(read_curve(files[1]))) == differ
    assert len(load_study(*files).datasets) == 2 * differ


def test_a_curve_for_another_part_than_the_measured_one_gets_a_warning(quick, folder, tmp_path):
    Curve("paper", A).save(tmp_path / "clic2020-mobile/a.json")
    folder = folder.rename(tmp_path / "CLIC_professional")
    result = quick(folder, "webp", published=tmp_path / "clic2020-mobile", metrics=[])
    assert "is for clic-2020-mobile, and webp is not" in str(result)


@pytest.mark.parametrize(
    "text_of",
    [
        lambda count: "bpp,psnr\n" + "1,30\n" * count,
        lambda count: "codec,bpp,psnr\n" + "".join(f"c{n},1,30\n" for n in range(count)),
        lambda count: "".join(f"c{n}\nbpp,psnr\n1,30\n" for n in range(count)),
        lambda count: "image,qp,bpp,psnr\n" + "".join(f"i{n // 2},{n % 2},1,30\n" for n in range(count)),
        lambda count: "# bpp,psnr\n1,30\n" * count,
    ],
    ids=["points", "codecs", "blocks", "images", "comments"],
)
def test_the_work_of_reading_a_sheet_grows_linearly(tmp_path, text_of):
    def calls(count):
        (tmp_path / "a.csv").write_text(text_of(count))
        with cProfile.Profile() as profile:
            read_curves(tmp_path / "a.csv")
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(200) < 5.2 * calls(40)


@pytest.mark.parametrize(
    ("header", "names"), [("bpp1,psnr1,bpp2,psnr2", ["1", "2"]), ("bpp,psnr,bpp.1,psnr.1", ["1", ".1"])]
)
def test_numbered_rates_are_curves_side_by_side_and_not_parts(tmp_path, header, names):
    (tmp_path / "a.csv").write_text(f"{header}\n0.25,30.5,0.2,30\n0.5,33,0.4,34.25\n")
    assert [(c.name, c.results) for c in read_curves(tmp_path / "a.csv")] == list(
        zip(names, (A, B), strict=True)
    )


def test_decibels_other_metrics_and_gaps(tmp_path):
    (tmp_path / "a.csv").write_text("bpp,MS-SSIM (dB),LPIPS ↓,FID\n0.2,10,0.3,9\n0.4,20,,5\n")
    with pytest.warns(RatelabWarning, match="1 in lpips"):
        results = read_curve(tmp_path / "a.csv").results
    assert results["ms-ssim-rgb"] == pytest.approx([0.9, 0.99]) and results["FID"] == [9, 5]
    document = {"results": {"bpp": [0.2, None, 0.8], "ms-ssim-db-rgb": [10, 15, 20], "note": "text"}}
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.warns(RatelabWarning, match="left out"):
        assert read_curve(tmp_path / "a.json").points("ms-ssim")[1] == pytest.approx([0.9, 0.99])


def test_bd_takes_any_column_whichever_way_it_runs():
    anchor = Curve("a", {"bpp": [0.25, 0.5, 1], "error": [0.3, 0.2, 0.1], "score": [0.7, 0.8, 0.9]})
    test = Curve("b", {"bpp": [0.2, 0.4, 0.8], "error": [0.3, 0.2, 0.1], "score": [0.7, 0.8, 0.9]})
    falling, rising = (bd(anchor, test, metric=metric) for metric in ("error", "score"))
    assert falling.rate == pytest.approx(-20) == rising.rate and falling.range == pytest.approx((0.1, 0.3))
    assert falling.quality == pytest.approx(-0.1 * math.log2(1.25)) == -rising.quality
    assert bd(anchor, test, metric="error", range=(0.15, 0.4)).range == pytest.approx((0.15, 0.3))


def test_a_flat_stretch_outside_the_overlap_does_not_stop_bd():
    anchor = Curve("a", {"bpp": [0.25, 0.5, 1, 2], "psnr-rgb": [29, 32, 35.5, 39]})
    test = Curve("b", {"bpp": [0.2, 0.4, 0.8, 1.6, 2.2, 3, 4], "psnr-rgb": [29, 32, 35.5, 39, 42, 45, 45]})
    assert bd(anchor, test).rate == pytest.approx(-20, abs=0.2)


def test_curves_of_different_images_get_a_warning_on_the_table_and_the_figure(
    quick, folder, tmp_path, run_cli
):
    quick(folder / "0.png", {"Other": "libjpeg"}, metrics=[]).curves["Other"].save(tmp_path / "other.json")
    result = quick(folder, "libjpeg", published=tmp_path / "other.json", metrics=[], out=tmp_path / "out")
    code, _, err = run_cli("bd", tmp_path / "out/curves/libjpeg.json", tmp_path / "other.json")
    assert code == 0 and "different images" in err
    for study in (result, load_study(tmp_path / "out/curves", tmp_path / "other.json")):
        assert "different images" in study.table() and "different images" in study.plot().get_suptitle()
    assert "different images" in str(result) and not result.plot(curves="libjpeg").get_suptitle()


def test_bpg_is_the_anchor_on_kodak_alone(quick, folder, data_dir, tmp_path):
    shutil.copy(data_dir / "curves/kodak/bpg.json", tmp_path / "a.json")
    result = quick(folder, "libjpeg", published=tmp_path / "a.json", metrics=[])
    assert result.anchor == "libjpeg" and "is for the 24 Kodak images" in str(result)
    result = quick(
        data_dir / "kodak", "libjpeg", published=tmp_path / "a.json", sweeps="quality:50", metrics=[]
    )
    assert result.anchor.startswith("BPG") and "Warning" not in str(result)


def test_a_published_curve_goes_with_its_own_set(quick, folder, tmp_path):
    rows = [f"{name},BPG,{rate},{psnr}" for name in ("One", "Three") for rate, psnr in ((1, 28), (4, 38))]
    (tmp_path / "paper.csv").write_text("\n".join(["dataset,codec,bpp,psnr", *rows]))
    result = quick(
        {"One": folder, "Two": folder}, "webp", published=[tmp_path / "paper.csv", Curve("Any", A)]
    )
    assert list(result["One"].curves) == ["webp", "BPG (published)", "Any (published)"]
    assert list(result["Two"].curves) == ["webp", "Any (published)"]
    assert (result["One"].anchor, result["Two"].anchor) == ("BPG (published)", "webp")


def test_compare_refuses_a_sliver_of_overlap(quick, folder):
    top = quick(folder, "libjpeg").curves["libjpeg"].results["psnr-rgb"][-1]
    high = Curve("high", {"bpp": [1, 2, 4], "psnr": [top - 0.3, top + 5, top + 10]})
    with pytest.raises(RatelabError, match="overlap too little"):
        quick(folder, "libjpeg", published=high, anchor="high").bd("libjpeg")
