import numpy as np
import pytest

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._files.images import write_image


@pytest.fixture
def footage(tmp_path):
    def read(names, camera=None, depth=np.uint8, **files):
        folder = tmp_path / "Aufnahme ü 路"
        for index, name in enumerate(names):
            image = np.full((48, 64, 3), 10 * index, depth) * (16 if depth is np.uint16 else 1)
            image[0, 0] = 4095 if depth is np.uint16 else 255
            write_image(folder / name, image)
        for name, content in files.items():
            (folder / name).write_text(content)
        io.write_camera(tmp_path / "camera.yaml", camera or Camera(50, 50, 32, 24))
        return io.read_footage(folder, tmp_path / "camera.yaml")

    return read


def shades(footage):
    return [None if image is None else int(image[9, 9]) for image in footage.images()]


@pytest.mark.parametrize(
    ("names", "files", "times"),
    [
        (["f2.png", "f10.PNG", "f100.png"], {"notes.txt": "", "._f1.png": ""}, [0, 1, 2]),
        (["rgb/5.25.png", "rgb/5.5.png", "rgb/10.0.png"], {}, [5.25, 5.5, 10]),
        ([f"image_0/00000{i}.png" for i in range(3)], {"times.txt": "0\n0.1\n0.3"}, [0, 0.1, 0.3]),
        (
            [f"mav0/cam0/data/140000000{i}500000000.png" for i in range(3)],
            {},
            1.4e9 + np.array([0.5, 1.5, 2.5]),
        ),
    ],
)
def test_layouts_give_the_order_and_the_times(footage, names, files, times):
    result = footage(names, **files)
    assert shades(result) == [0, 10, 20]
    assert (result.times.tolist(), result.warnings) == (list(times), [])


def test_twelve_bits_in_sixteen(footage):
    assert shades(footage(["0.png", "1.png"], depth=np.uint16)) == [0, 10]


def test_stray_and_unreadable_files_are_named(footage):
    result = footage(["0.png", "2.png", "3.png", "mask.png"], **{"1.png": "broken"})
    assert shades(result) == [0, None, 10, 20]
    assert "mask.png is not named like the frames" in result.warnings[0]
    assert "frame 1 is bridged" in result.warnings[1]


@pytest.mark.parametrize(
    ("camera", "message"),
    [
        (Camera(50, 50, 32, 24, size=(128, 96)), "is for 128x96 pixels, the images are 64x48"),
        (Camera(100, 100, 64, 48), "were they resized"),
    ],
)
def test_a_camera_that_does_not_fit_is_refused(footage, camera, message):
    with pytest.raises(InputError, match=message):
        footage(["0.png"], camera)
