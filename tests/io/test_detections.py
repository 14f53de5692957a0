import pytest

from fgnav import io
from fgnav.errors import InputError, InputWarning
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


@pytest.mark.parametrize(
    ("content", "kind", "score", "height"),
    [
        ("frame,x1,y1,x2,y2,conf,label\n1,90,30,110,70,0.4,person", "person", 0.4, 1.75),
        ("frame,cx,cy,w,h,class,score\n1,100,50,20,40,17,0.8", "17", 0.8, None),
        ("frame,u,v,class,confidence\n1,100,50,kite,0.5", "kite", 0.5, None),
        ("2,-1,91,31,20,40,0.9,-1,-1,-1", None, 0.9, None),
        ("2,-1,91,31,20,40,-1,-1,-1,-1", None, 1, None),
        ("2,7,91,31,20,40,1,3,1", "3", 1, None),
        ("1 7 Car -1 -1 -1.7 90 30 110 70 9 9 9 1 1 1 0 0.6", "Car", 0.6, 1.5),
    ],
)
def test_classes_and_scores(read, content, kind, score, height):
    (found,) = read(content)[1]
    assert (found.kind, found.score, found.size and found.size.height) == (kind, score, height)


def test_scores_that_are_no_probabilities_keep_their_order(read):
    with pytest.warns(InputWarning, match="only their order"):
        first, second = read("1,-1,9,9,5,5,31.5,-1,-1,-1\n2,-1,9,9,5,5,-0.4,-1,-1,-1")
    assert (first[0].score, second[0].score) == (1, 0.5)


def test_a_box_that_the_image_cuts_counts_for_less(read):
    rows = "frame,id,x1,y1,x2,y2\n0,a,90,30,110,70\n0,b,90,59,110,99\n0,c,90,80,110,120"
    whole, cut, beyond = read(rows, image_size=(200, 100))[0]
    assert whole.box == (90, 30, 110, 70) and cut.sigma == 5 * whole.sigma == 5 * beyond.sigma
