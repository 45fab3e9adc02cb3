import base64
from dataclasses import replace
from html.parser import HTMLParser

import many
import pytest
import skies

import qmlinfer
from qmlinfer import plots

TEXT = '</pre></title><script>alert("é")</script> <img src=x> & $a_^$'


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.links, self.texts = set(), {}, [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        attrs = dict(attrs)
        self.links += [attrs[key] for key in ("src", "href") if key in attrs]
        if tag == "img":
            self.images[attrs["alt"]] = base64.b64decode(attrs["src"].split(",")[1])

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_a_whole_report_is_self_contained_and_keeps_text_as_text(analysis, tmp_path):
    fit, estimator = analysis.fit, analysis.estimator
    plots.write_report(
        tmp_path / "report.html",
        replace(fit.compression, warnings=["recorded with y"]),
        observation=analysis.obs,
        filtered=estimator.filtered_map(fit.spectra),
        filtered_noise=estimator.filtered_noise(fit.spectra),
        fit=fit,
        chain=replace(analysis.chain, diagnostics={"converged": False, "likelihood": TEXT}),
        warnings=[TEXT, "recorded with y"],
        config=TEXT,
        title=TEXT,
    )
    page = Parsed(tmp_path / "report.html")
    figures = "triangle,spectrum,windows,correlations,maps,filtered maps,rounds,traces"
    assert list(page.images) == figures.split(",")
    assert all(png.startswith(b"\x89PNG") for png in page.images.values())
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not page.tags & {"script", "link"}
    assert page.texts.count(TEXT) == 5
    assert page.texts.count("recorded with y") == 1
    assert "NOT CONVERGED: do not quote the numbers of this chain." in page.texts
    assert f"{fit.chi2:.1f}" in page.texts
    assert analysis.chain.constraints()[0][3] in page.texts


def test_a_report_from_saved_results_reuses_their_pictures(analysis, tmp_path):
    analysis.fit.compression.save(tmp_path / "a.qml.h5")
    analysis.fit.save(tmp_path / "a.fit.json")
    qmlinfer.write_chain(analysis.chain, tmp_path / "a")
    plots.save(plots.maps(analysis.obs), tmp_path / "a.png")
    plots.write_report(
        tmp_path / "a.html",
        qmlinfer.load(tmp_path / "a.qml.h5"),
        fit=qmlinfer.load_fit(tmp_path / "a.fit.json"),
        chain=qmlinfer.read_chain(tmp_path / "a"),
        images=dict.fromkeys(["maps", "triangle"], tmp_path / "a.png"),
    )
    images = Parsed(tmp_path / "a.html").images
    assert images["maps"] == images["triangle"] == (tmp_path / "a.png").read_bytes()
    assert "filtered maps" not in images


def test_a_compression_alone_is_tested_against_its_fiducial(tmp_path):
    c = skies.compression(2)
    plots.write_report(tmp_path / "a.html", c, points=qmlinfer.band_powers(c, "raw"))
    page = Parsed(tmp_path / "a.html")
    assert f"{c.chi2(c.fiducial):.1f}" in page.texts
    assert "The BB band powers above" in page.texts
    assert "Constraints" not in page.texts


@pytest.mark.parametrize(("name", "message"), [("spectrum", "not a PNG"), ("other", "no image")])
def test_bad_images_are_refused(tmp_path, name, message):
    with pytest.raises(qmlinfer.InputError, match=message):
        plots.write_report(tmp_path / "a.html", skies.compression(), images={name: __file__})


@pytest.mark.filterwarnings("ignore:.*more variance")
def test_many_maps_have_their_pairs_their_cmb_and_their_null_tests(tmp_path):
    maps = many.observations(5, 9, 1)
    maps["m2"] = maps["m2"].with_maps(1.5 * maps["m2"].maps)
    c = qmlinfer.compress(maps, many.spectra(5, 9, 1), lmax=9, bands=2)
    plots.write_report(
        tmp_path / "a.html",
        c,
        points=qmlinfer.band_powers(c, "deconvolved", mixing=many.mixing(5)),
        components=many.components(5, 9, 1),
        mixing=many.mixing(5),
        cleaned=(maps["m0"], maps["m1"].maps),
    )
    page = Parsed(tmp_path / "a.html")
    assert ",".join(page.images) == "pairs TT,cmb spectrum,windows,correlations,cleaned map"
    assert "Null tests" in page.texts
    text = " ".join(page.texts)
    assert "the map m2 disagrees" in text and "The misfit lies most in: the map m2" in text
