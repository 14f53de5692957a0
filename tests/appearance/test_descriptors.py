"""A descriptor of the user's: on routes and grids, in files and on the command line."""

import csv
import json
import sys
from pathlib import Path

import descriptors
import numpy as np
import pytest
from corridors import CAMERA, misses, photographs
from descriptors import thumbnail, upside_down
from hypothesis import given
from hypothesis import strategies as st

from fgnav.appearance import Atlas, SequenceLocator, train_atlas
from fgnav.appearance._queries import VectorBasis, query_of
from fgnav.errors import InputError
from fgnav.io import read_atlas, read_image, write_atlas
from fgnav.io._files.images import write_image
from fgnav.scenarios._corridor import drive

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(scope="module")
def own(lap):
    return train_atlas(lap[0], lap[1][:, :2], headings=lap[1][:, 2], descriptor=thumbnail)


@pytest.fixture(scope="module")
def again(corridor):
    poses = drive(np.arange(3.1, 15, 0.3), aside=0.03)
    return photographs(corridor, poses, light=0.4), poses


def test_a_route_is_found_within_its_ellipses(own, again):
    images, poses = again
    for locate, least in ((own.locate, 24), (SequenceLocator(own).locate, 36)):
        fixes = [locate(image) for image in images]
        assert len(misses(fixes, poses)) >= least and misses(fixes, poses).max() < 0.5
        errors = [(f.position - p[:2], f) for f, p in zip(fixes, poses, strict=True) if f.accepted]
        assert np.mean([e @ np.linalg.solve(f.covariance, e) < 6 for e, f in errors]) >= 0.9


def test_another_place_is_refused(own, scene):
    images = [scene.render(0.5, 0.5, turn, size=(128, 96)) for turn in np.arange(0, 6, 0.3)]
    for locate in (own.locate, SequenceLocator(own).locate):
        assert not any(locate(image).accepted for image in images)


def test_other_places_of_the_same_kinds_are_refused():
    """A vector here is a place's mix of 40 kinds, its own details, and the image's noise."""
    from scipy.ndimage import gaussian_filter1d

    rng = np.random.default_rng(0)
    places = gaussian_filter1d(rng.normal(size=(400, 2000)), 0.8, axis=0)
    places[:, :40] *= 5
    images = rng.integers(0, 256, (500, 48, 64), np.uint8)
    seen = np.vstack([places[:100], places]) + rng.normal(0, 0.6, (500, 2000))
    vectors = {image.tobytes(): vector for image, vector in zip(images, seen, strict=True)}
    atlas = train_atlas(
        images[:100],
        np.column_stack([np.arange(100), np.zeros(100)]),
        descriptor=lambda image: vectors.get(image.tobytes(), rng.normal(size=2000)),
    )
    accepted = [atlas.locate(image).accepted for image in images[100:]]
    assert np.mean(accepted[:100]) > 0.95 and np.mean(accepted[105:]) < 0.02
    # Training foresees the rivals of new places, which its own whitened vectors would understate.
    route, units = atlas._routes[0], seen / np.linalg.norm(seen, axis=1, keepdims=True)
    queries = (query_of(route.map.basis, unit) for unit in units[205:])
    rivals = [np.mean(route.map.rivals(route.map.search(query), 3)) for query in queries]
    assert route.calibration.least_rival == pytest.approx(np.median(rivals), rel=0.025)


def test_a_grid_takes_one_too(patch, scene):
    atlas = train_atlas(*patch(0, side=6), headings=0, camera=CAMERA, descriptor=thumbnail)
    fix = atlas.locate(scene.render(0.47, 0.5, 0))
    assert fix.accepted and fix.position == pytest.approx([0.47, 0.5], abs=0.015)
    assert not atlas.locate(scene.render(0.47, 0.5, 2)).accepted
    assert "camera is not used" in atlas.warnings[-1]


@given(st.integers(0, 1000), st.integers(2, 40))
def test_whitening_is_its_equation(seed, length):
    rng = np.random.default_rng(seed)
    vectors = (rng.normal(size=(30, length)) * 0.8 ** np.arange(length)).astype(np.float32)
    _, sigmas, axes = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    factors = (1 + sigmas[:16] ** 2 / np.sum(sigmas**2) / 0.02) ** -0.5
    offset = vectors[0] - vectors.mean(axis=0)
    expected = offset + (factors - 1) * (axes[:16] @ offset) @ axes[:16]
    found = VectorBasis.fit(vectors, rng).whitened(vectors[0])[0]
    assert found == pytest.approx(expected / np.linalg.norm(expected), abs=0.01)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("thumbnail", "must be a function"),
        (lambda image: "words", "no array of numbers"),
        (lambda image: [np.nan, 1], "finite"),
        (lambda image: 3.0, "from 2 to"),
        (lambda image: np.unique(image), "numbers for this image"),
        (lambda image: [1, 2], "neither blank nor repeated"),
    ],
)
def test_a_bad_descriptor_is_named(lap, function, message):
    with pytest.raises(InputError, match=message):
        train_atlas(lap[0][:30], lap[1][:30, :2], descriptor=function)


def test_a_model_knows_its_descriptor_by_what_it_does(own, route, again, tmp_path):
    write_atlas(path := tmp_path / "model.npz", own)
    stored = read_atlas(path, descriptor=lambda image: 3 * thumbnail(image))
    one, other = (atlas.locate(again[0][9]) for atlas in (stored, own))
    assert one.position == pytest.approx(other.position, abs=1e-6)
    assert own.descriptor == "descriptors:thumbnail" and route.descriptor is None
    with pytest.raises(InputError, match="other vectors"):
        read_atlas(path, descriptor=upside_down)
    with pytest.raises(InputError, match="built-in"):
        read_atlas(SAMPLES / "atlas-v3/route.npz", descriptor=thumbnail)
    with pytest.raises(InputError, match="one descriptor"):
        Atlas.join([own, train_atlas(again[0], again[1][:, :2], regions="other")])


def test_a_model_never_imports_what_it_names(monkeypatch):
    monkeypatch.delitem(sys.modules, "descriptors")
    with pytest.raises(InputError, match="descriptors:thumbnail"):
        read_atlas(SAMPLES / "atlas-v3/own.npz")
    assert "descriptors" not in sys.modules


@pytest.mark.parametrize(("name", "descriptor"), [("route", None), ("own", thumbnail)])
def test_a_model_of_version_3_gives_its_old_answer(name, descriptor):
    atlas = read_atlas(SAMPLES / f"atlas-v3/{name}.npz", descriptor=descriptor)
    fix = atlas.locate(read_image(SAMPLES / "atlas-v3/query.png"))
    expected = json.loads((SAMPLES / "atlas-v3/answers.json").read_text())[name]
    assert fix.accepted and [*fix.position, fix.heading] == pytest.approx(expected, abs=2e-3)


def test_a_model_of_version_2_keeps_its_answer_when_written_again(tmp_path):
    old, image = (
        read_atlas(SAMPLES / "atlas-v2/route.npz"),
        read_image(SAMPLES / "atlas-v2/query.png"),
    )
    write_atlas(tmp_path / "model.npz", old)
    new = read_atlas(tmp_path / "model.npz")
    assert np.array_equal(new.locate(image).covariance, old.locate(image).covariance)


def test_the_commands(fgnav, lap, again, tmp_path):
    rows = [f"{index}.png,{x},{y}" for index, (x, y, _) in enumerate(lap[1][:60])]
    (tmp_path / "walk.csv").write_text("\n".join(["file,x,y", *rows]))
    for folder, images in (("images", lap[0][:60]), ("again", again[0][:12])):
        for index, image in enumerate(images):
            write_image(tmp_path / folder / f"{index}.png", image)
    train = "appearance", "train", tmp_path / "walk.csv", "--no-report", "--out", tmp_path / "map"
    locate = "appearance", "locate", tmp_path / "map/model.npz", tmp_path / "again", "--sequence"
    locate += "--no-report", "--out", tmp_path / "found"
    assert fgnav(*train, "--descriptor", f"{descriptors.__file__}:thumbnail")[0] == 0
    assert fgnav(*locate, "--descriptor", "descriptors:thumbnail")[0] == 0
    last = list(csv.DictReader((tmp_path / "found/poses.csv").read_text().splitlines()))[-1]
    assert last["accepted"] == "1"
    assert [float(last["x"]), float(last["y"])] == pytest.approx(again[1][11, :2], abs=0.2)
    for place, message in (
        (None, "--descriptor"),
        ("descriptors", "module:name"),
        ("descriptors:gone", "cannot be loaded"),
        ("descriptors:np", "not a function"),
        ("descriptors:broken", "no weights"),
        ("descriptors:upside_down", "other vectors"),
    ):
        code, _, errors = fgnav(*locate, *(["--descriptor", place] if place else []))
        assert code == 2 and message in errors and errors.count("\n") == 1
