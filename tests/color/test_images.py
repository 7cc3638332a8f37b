import numpy as np
import png
import pytest
from PIL import Image, ImageOps

from otmap.color import Picture, read_image, write_image
from otmap.errors import FileError, LimitError


def stacked(picture):
    return picture.color if picture.alpha is None else np.dstack([picture.color, picture.alpha])


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("depth", [8, 16])
@pytest.mark.parametrize("interlace", [False, True])
def test_every_png_layout_agrees_with_pypng(channels, depth, interlace, rng, tmp_path):
    pixels = rng.integers(2**depth, size=(9, 13, channels))
    layout = {"greyscale": channels < 3, "alpha": channels % 2 == 0, "interlace": interlace}
    with (tmp_path / "in.png").open("wb") as file:
        png.Writer(13, 9, bitdepth=depth, **layout).write(file, pixels.reshape(9, -1).tolist())
    picture = read_image(tmp_path / "in.png")
    np.testing.assert_array_equal(stacked(picture), pixels)
    write_image(tmp_path / "out.png", picture)
    rows = png.Reader(bytes=(tmp_path / "out.png").read_bytes()).read()[2]
    np.testing.assert_array_equal(np.array(list(rows)).reshape(pixels.shape), pixels)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied_once_and_other_tags_stay(orientation, rng, tmp_path):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(rng.integers(256, size=(8, 12, 3), dtype=np.uint8)).save(
        tmp_path / "a.jpg", exif=exif
    )
    write_image(tmp_path / "b.png", read_image(tmp_path / "a.jpg"))
    before, after = (
        ImageOps.exif_transpose(Image.open(tmp_path / name)) for name in ("a.jpg", "b.png")
    )
    np.testing.assert_array_equal(after, before)
    assert after.getexif()[271] == "Maker"


@pytest.mark.parametrize(("mode", "name"), [("P", "a.png"), ("CMYK", "a.jpg")])
def test_palette_and_print_images_read_as_rgb(mode, name, tmp_path):
    Image.new("RGB", (8, 8), (204, 51, 0)).convert(mode).save(tmp_path / name)
    np.testing.assert_allclose(read_image(tmp_path / name).color[0, 0], [204, 51, 0], atol=2)


def test_what_would_be_lost_or_cannot_be_read_is_refused(tmp_path, monkeypatch):
    clear = Picture(np.zeros((40, 40, 3), np.uint8), np.zeros((40, 40), np.uint8))
    with pytest.raises(FileError, match="transparency"):
        write_image(tmp_path / "a.jpg", clear)
    write_image(tmp_path / "a.png", clear)
    (tmp_path / "cut.png").write_bytes((tmp_path / "a.png").read_bytes()[:50])
    with pytest.raises(FileError, match="damaged"):
        read_image(tmp_path / "cut.png")
    monkeypatch.setattr("otmap.io.formats.images.MAX_PIXELS", 100)
    with pytest.raises(LimitError, match="1,600"):
        read_image(tmp_path / "a.png")
