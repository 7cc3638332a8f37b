import struct

import numpy as np
import png
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, features

from otmap.color import Picture, fit_palette, read_image, recolor, write_image
from otmap.errors import FileError, LimitError, MissingExtraError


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


@pytest.mark.parametrize("suffix", ["webp", "tif", "gif", "bmp", "avif", "heic"])
def test_other_formats_are_read_and_written(suffix, tmp_path):
    if suffix == "avif" and not features.check("avif"):
        pytest.skip("this Pillow has no AVIF")
    ramp = (np.indices((32, 48)).sum(0)[..., None] * [1, 2, 3]).astype(np.uint8)
    write_image(path := tmp_path / f"a.{suffix}", Picture(ramp))
    np.testing.assert_array_equal(read_image(path).color, Image.open(path).convert("RGB"))
    assert np.abs(read_image(path).color - ramp.astype(int)).mean() < 2


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_keeps_sixteen_bits(channels, compression, rng, tmp_path):
    pixels = rng.integers(2**16, size=(9, 13, channels), dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", pixels.squeeze(), compression=compression)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), pixels.squeeze())


def test_exif_agrees_with_the_turned_and_converted_pixels(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    exif.get_ifd(0x8769).update({0xA001: 65535, 0xA002: 12, 0xA003: 8})
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x8769] = exif.get_ifd(0x8769)
    Image.new("RGB", (12, 8)).save(tmp_path / "a.jpg", exif=exif, icc_profile=profile)
    write_image(tmp_path / "b.jpg", read_image(tmp_path / "a.jpg"))
    image = Image.open(tmp_path / "b.jpg")
    assert image.size == (8, 12)
    assert image.getexif().get_ifd(0x8769) == {0xA001: 1, 0xA002: 8, 0xA003: 12}


@pytest.mark.parametrize("name", ["b.jpg", "b.png", "b.tif"])
@pytest.mark.parametrize("resolution", [(2, 4, b"abc\0"), (4, 1, b"\xff" * 4)])
def test_a_malformed_tag_costs_no_other(resolution, name, tmp_path):
    tags = [(271, 2, 4, b"Cam\0"), (282, *resolution), (296, 3, 1, b"\2\0\0\0")]
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags))
    exif += b"".join(struct.pack("<HHI4s", *tag) for tag in tags) + bytes(4)
    Image.new("RGB", (12, 8)).save(tmp_path / "a.jpg", exif=exif)
    write_image(tmp_path / name, read_image(tmp_path / "a.jpg"))
    with Image.open(tmp_path / name) as image:
        assert image.getexif()[271] == "Cam"


def test_bigtiff(rng, tmp_path):
    pixels = rng.integers(256, size=(8, 12, 3), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", pixels, bigtiff=True, software="Scope")
    write_image(tmp_path / "b.png", picture := read_image(tmp_path / "a.tif"))
    np.testing.assert_array_equal(picture.color, pixels)
    with Image.open(tmp_path / "b.png") as image:
        assert image.getexif()[305] == "Scope"


def test_a_formats_own_limits_are_named(tmp_path):
    with pytest.raises(FileError, match="XBM cannot hold"):
        write_image(tmp_path / "a.xbm", Picture(np.zeros((4, 4, 3), np.uint8)))
    Image.new("L", (4, 4)).save(path := tmp_path / "a.bmp")
    path.write_bytes(path.read_bytes()[:28] + b"\2" + path.read_bytes()[29:])  # 2 bits a pixel
    with pytest.raises(FileError, match="a feature that Pillow lacks"):
        read_image(path)


def test_what_is_not_damaged_is_not_called_so(tmp_path, monkeypatch):
    frames = [Image.new("L", (4, 4), shade) for shade in (0, 200)]
    frames[0].save(tmp_path / "a.gif", save_all=True, append_images=frames[1:])
    with pytest.raises(FileError, match="several frames"):
        read_image(tmp_path / "a.gif")
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(50))
    monkeypatch.setattr("otmap.io.formats.images._formats", lambda: {".png": "PNG"})
    with pytest.raises(MissingExtraError, match=r"\[heic\]"):
        read_image(tmp_path / "a.heic")


def test_arrays_and_pillow_images_come_back_as_they_went_in(rng):
    pixels = rng.integers(100, size=(20, 30, 3), dtype=np.uint8)
    transport = fit_palette(pixels, Image.fromarray(pixels + 100), "gaussian")
    np.testing.assert_allclose(recolor(pixels, transport), pixels + 100, atol=1)
    np.testing.assert_allclose(recolor(pixels / 255, transport), (pixels + 100) / 255, atol=0.004)
    assert recolor(Image.fromarray(pixels), transport) == Image.fromarray(
        recolor(pixels, transport)
    )
