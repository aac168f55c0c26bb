import math
from dataclasses import fields
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rdsrebin import InputError
from rdsrebin._settings import Settings, from_keywords, make_settings
from rdsrebin._settings.dump import as_plain, as_yaml
from rdsrebin._settings.rules import idle_options
from rdsrebin._settings.sources import KEYS
from rdsrebin._settings.yaml_file import MAX_BYTES

SEEDED = settings(derandomize=True, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck))


@pytest.fixture
def load(tmp_path):
    def from_text(text, **flags):
        (tmp_path / "fit.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return make_settings(from_keywords({"config": tmp_path / "fit.yaml", **flags}))

    return from_text


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("lambda: 5e-1", "lam", 0.5),
        ("lambda: Auto", "lam", None),
        ("lambda:", "lam", None),
        ("bins: 040", "bins", 40),
        ("Max-Iterations: 1e3", "max_iterations", 1000),
        ("z_range: 1:2", "z_range", (1, 2)),
        ("z_range: [-24, +24.5]", "z_range", (-24, 24.5)),
        ("knots: 64 X 128", "knots", (64, 128)),
        ("knots: [8, 64, 128]", "knots", (8, 64, 128)),
        ("schatten: .inf", "schatten", math.inf),
        ("fbp: Yes", "recon", "fbp"),
        ("recon: EM_TV", "recon", "em-tv"),
        ("no_report: on", "report", False),
        ("export: npy, nifti, npy", "export", ("npy", "nifti")),
        ("frames: [4x30, 6x60]", "frames", "4x30,6x60"),
        ("randoms: None", "randoms", "none"),
        ("scanner: mMR", "scanner", "mMR"),
        ("group: 007", "group", "007"),
        ("half_life: 2 min", "half_life", 120),
        ("columns: {x1: Ax, y1: Ay}", "columns", "x1=Ax,y1=Ay"),
        ("<<: {bins: 32, angles: 8}\nbins: 16", "bins", 16),
    ],
)
def test_scalars_mean_what_people_type(load, line, name, value):
    assert getattr(load(line), name) == value


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_and_line_ends(load, encoding):
    assert load("# µ-map, été\r\nbins: 40\r\n".encode(encoding)).bins == 40


def test_paths_are_relative_to_their_file_and_flags_override(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/pet")
    text = "events: [a.h5, ../b.h5]\nmu_map: ~/mu.nii\nframes: 4x30.txt\nlambda: 2\nout: x\nrecon: tv"
    read = load(text, lam="auto", out="y", fbp=True)
    assert read.events == (tmp_path / "a.h5", tmp_path.parent / "b.h5")
    assert (read.mu_map, read.frames) == (Path("/home/pet/mu.nii"), tmp_path / "4x30.txt")
    assert (read.lam, read.out, read.recon) == (None, Path("y"), "fbp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bins: 2\nlamda: 2", "line 2: unknown key 'lamda'. Did you mean 'lambda'"),
        ("mu_map: a\n\nMu-Map: b", "line 3: 'mu_map' is repeated from line 1"),
        ("\nlambda: 0,5", "line 2: lambda must be auto or a number.*with a point"),
        ("lambda: nan", "lambda must be"),
        ("bins: 1000000000", "bins must be auto or a whole number from 2 to 16384"),
        ("bins: 2.5", "whole number"),
        ("bins: {a: 1}", "whole number"),
        ("sensitivity: [a, b]", "must be none or a path"),
        ("events: {file: null}", "must be a path"),
        ("z_range: [5, 1]", "the lower one first"),
        ("method: mlem", "rds, guided, histogram or kde"),
        ("fbp: true\nrecon: tv", "contradicts recon tv"),
        ("nuclide: F-18\nhalf_life: 3", "Keep one"),
        ("sensitivity_kind: correction", "Add --sensitivity"),
        ("knots: 4x4x4\nslices: 1", "three axes"),
        ("events: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("events: *.h5", "quotes"),
        ("a: 1\n\tb: 2", "line [12]: not valid YAML.*Replace the tabs"),
        ("bins:\xa02\nangles: 3", "no-break spaces"),
        ("events:a.h5", "space after the colon"),
        ("# nothing", "is empty"),
        ("bins: 2\n---\nbins: 3", "2 YAML documents"),
        ("events: é.h5".encode("cp1252"), "Save the file as UTF-8"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not text"),
        ("events: " + "[" * 50, "nested more than 16"),
        ("a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50)), "nested more than 16"),
        ("a: &a [1, *a]", "no earlier anchor"),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)), "1,000,000 values"),
        ("#" * (MAX_BYTES + 1), "over the 4 MB"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_refusals_name_the_cause(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_python_keywords():
    assert from_keywords({"events": (columns := {"theta": [1.0], "s": [3]})}) == {"events": (columns,)}
    assert from_keywords({"lam": 2}) == from_keywords({"lambda_": "2"}) == from_keywords({"lambda": 2.0}) == {"lam": 2}
    for keywords, message in [
        ({"lamda": 1}, "mean 'lam'"),
        ({"lam": 1, "lambda": 2}, "twice"),
        ({"bins": True}, "bins"),
    ]:
        with pytest.raises(InputError, match=message):
            from_keywords(keywords)


def test_options_without_effect_are_pointed_out():
    assert idle_options(Settings(method="kde", lam=1.0, aspect=2.0, filter="hann")) == [
        "--lambda, --aspect have no effect with --method kde.",
        "--filter has no effect without --fbp.",
    ]
    assert idle_options(Settings(recon="fbp", filter="hann", lam=1.0)) == []


@SEEDED
@given(name=st.text(st.characters(codec="utf-8", exclude_characters="/\0\ufffd"), min_size=1), lam=st.floats(1e-9, 1e9))
def test_run_yaml_gives_back_every_setting(load, name, lam):
    file = Path("/data") / f"{name}.h5"
    chosen = Settings((file,), file, lam=lam, knots=(4, 8), schatten=math.inf, z_range=(-1.5, 2.0), randoms="none")
    text = as_yaml(chosen, f"made from {name}")
    assert as_plain(load(text)) == as_plain(chosen)
    assert len(as_plain(chosen)) == len(fields(Settings))


SCRAPS = [
    "1",
    "-1",
    "1e999",
    "auto",
    "x",
    "[",
    "]",
    "{",
    "}",
    ":",
    ",",
    " ",
    "\n",
    "- ",
    "&a",
    "*a",
    "'",
    "~",
    "<<",
    "?",
]


@SEEDED
@given(st.lists(st.tuples(st.sampled_from(KEYS), st.lists(st.sampled_from(SCRAPS), max_size=6)), max_size=3))
def test_any_file_gives_settings_or_one_message(load, lines):
    try:
        read = load("".join(f"{key}: {''.join(scraps)}\n" for key, scraps in lines))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert as_plain(load(as_yaml(read, ""))) == as_plain(read) | {"overwrite": False, "quiet": False}
