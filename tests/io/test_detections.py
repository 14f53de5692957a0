import pytest

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import TargetSize

KITTI = """0 -1 DontCare -1 -1 -10 1 1 5 5 -1 -1 -1 -1 -1 -1 -1
1 7 Van 0 0 -1.7 90 30 110 70 9 9 9 1 1 1 0
"""


@pytest.fixture
def read(tmp_path):
    def read(content, frames=(0, 1), **options):
        (tmp_path / "targets").write_text(content)
        return io.read_detections(tmp_path / "targets", frames, **options)

    return read


@pytest.mark.parametrize(
    ("content", "name", "height"),
    [
        ("1 7 100 50", "7", None),
        ("v;u;Target;frame\n50;100,0;van;1", "van", None),
        ("1 -1 100 50", None, None),
        ("1 100 50", None, None),
        ("frame,target,u,v\n1,,100,50", None, None),
        ("2,7,91,31,20,40,1,-1,-1,-1", "7", 40),
        ("2,-1,91,31,20,40,0.9", None, 40),
        ("2,7,91,31,20,40,1,1,1\n2,8,5,5,5,5,0,7,1", "7", 40),
        ("2,7,91,31,20,40,1,-1,-1,-1\n2,8,5,5,5,5,0,-1,-1,-1", "7", 40),
        ("frame,id,x,y,w,h\n2,7,91,31,20,40", "7", 40),
        ("frame,id,x1,y1,x2,y2\n1,7,90,30,110,70", "7", 40),
        ("frame,cx,cy,w,h\n1,100,50,20,40", None, 40),
        (KITTI, "7", 40),
    ],
)
def test_forms(read, content, name, height):
    nothing, (found,) = read(content)
    assert (nothing, found.pixel, found.target, found.box_height) == ((), (100, 50), name, height)


def test_sizes_come_from_the_class_or_the_user_but_never_the_label(read):
    assert read(KITTI)[1][0].size.height == 2.2
    assert read(KITTI, size=TargetSize(3))[1][0].size.height == 3
    assert read(KITTI, class_sizes=False)[1][0].size is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5 7 1 1", "line 1: frame 5 is not among the recording's, 0 to 1"),
        ("1 7 1 1\n1 7 2 2", "line 2: the same frame and target as on line 1"),
        ("1,7,9,9,0,4,1,-1,-1,-1", "no area"),
        ("0,7,9,9,4,4,1,-1,-1,-1", "counts its frames from 1"),
    ],
)
def test_faults(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
