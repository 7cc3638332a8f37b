from pathlib import Path

import numpy as np
import ot
import pytest
from PIL import Image, ImageFilter

from otmap.color import Picture, fit_palette, recolor, sample_colors, write_image
from otmap_plugins.problems.color import photograph


@pytest.fixture(scope="module")
def pictures():
    return [Picture(photograph(name).color[::3, ::3]) for name in ("coffee", "rocket")]


@pytest.fixture(scope="module")
def transport(pictures):
    return fit_palette(*pictures, steps=200, inverse=True)


def test_both_palettes_match_better_than_with_pots_linear_map(pictures, transport, rng):
    for inverse in (False, True):
        source, style = pictures[::-1] if inverse else pictures
        x, y = (sample_colors(picture, 4000, rng) for picture in (source, style))
        linear = ot.da.LinearTransport().fit(Xs=x, Xt=y).transform(Xs=x).clip(0, 1)
        ours = sample_colors(recolor(source, transport, inverse=inverse), 4000, rng)
        distances = [ot.sliced_wasserstein_distance(colors, y, seed=0) for colors in (ours, linear)]
        assert distances[0] < 0.7 * distances[1]


def test_a_smooth_ramp_stays_smooth(pictures, transport):
    dark, light = np.quantile(pictures[0].color.reshape(-1, 3), [0.1, 0.9], axis=0) * 257
    ramp = Picture(np.linspace(dark, light, 2000)[None].astype(np.uint16))
    mapped = recolor(ramp, transport).color[0].astype(float) / 257
    assert np.abs(np.diff(mapped, axis=0)).max() < 1
    assert len(np.unique(mapped, axis=0)) > 1900


def test_t_goes_from_the_source_to_the_result(pictures, transport):
    start, half, end = (recolor(pictures[0], transport, t=t).color.astype(int) for t in (0, 0.5, 1))
    np.testing.assert_array_equal(start, pictures[0].color)
    np.testing.assert_allclose(half, (start + end) / 2, atol=1)


def test_hidden_pixels_do_not_count(rng):
    color = np.array([[[255, 0, 0], [0, 0, 255]]], np.uint8)
    assert not sample_colors(Picture(color, np.array([[0, 255]], np.uint8)), 99, rng)[:, 0].any()


def test_a_grey_picture_takes_the_styles_tones(pictures):
    grey = Picture(pictures[0].color[..., :1])
    result = recolor(grey, fit_palette(grey, pictures[1], steps=60)).color
    np.testing.assert_allclose(result.mean((0, 1)), pictures[1].color.mean((0, 1)), atol=8)
    assert recolor(grey, fit_palette(grey, grey, "gaussian")).color.shape[2] == 1


def test_a_saved_map_and_its_cube_repeat_the_command(command, pictures):
    for name, picture in zip(("a.png", "b.jpg"), pictures, strict=True):
        write_image(name, picture)
    outputs = "-o", "out.png", "--reverse", "back.png", "--save-map", "m.otmap"
    assert command("color", "a.png", "b.jpg", *outputs, "--steps", 20).code == 0
    command("color", "a.png", "--map", "m.otmap", "-o", "again.png")
    command("apply", "m.otmap", "a.png", "-o", "applied.png")
    command("export", "m.otmap", "-o", "look.cube")
    result = np.asarray(Image.open("out.png"))
    np.testing.assert_array_equal(Image.open("again.png"), result)
    np.testing.assert_array_equal(Image.open("applied.png"), result)
    assert Image.open("back.png").size == Image.open("b.jpg").size
    table = ImageFilter.Color3DLUT(33, np.loadtxt(Path("look.cube"), skiprows=4).ravel())
    assert np.abs(np.asarray(Image.open("a.png").filter(table)) - result.astype(int)).mean() < 1


def test_the_grain_of_a_gradient_does_not_become_speckle(pictures, rng):
    sky = np.linspace([40, 80, 160], [190, 215, 240], 200)[:, None] + rng.normal(
        0, 0.7, (200, 150, 3)
    )
    picture = Picture(sky.round().astype(np.uint8))
    mapped = recolor(picture, fit_palette(picture, pictures[0], steps=200)).color.astype(float)
    assert mapped.std(1).mean() < 3.5
    assert np.ptp(mapped.mean(1), axis=0).min() > 100
