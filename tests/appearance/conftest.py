import numpy as np
import pytest
from corridors import CAMERA, photographs, second_pass

from fgnav.appearance import train_atlas
from fgnav.scenarios import Room, room
from fgnav.scenarios._corridor import LAP, Corridor, drive


@pytest.fixture(scope="session")
def survey():
    return room(0, step=0.08, width=160)


@pytest.fixture(scope="session")
def scene():
    return Room(0)


@pytest.fixture(scope="session")
def atlas(survey):
    return train_atlas(survey.images, survey.positions)


@pytest.fixture(scope="session")
def turning_atlas(survey):
    return train_atlas(survey.images, survey.positions, camera=survey.camera)


@pytest.fixture(scope="session")
def patch(scene):
    """Makes the images and positions of a small grid."""

    def photograph(heading, *, side=5, room=scene, corner=(0.4, 0.4), **options):
        steps = [0.04 * i for i in range(side)]
        places = [(corner[0] + x, corner[1] + y) for x in steps for y in steps]
        options = {"size": (128, 96), **options}
        return [room.render(*p, heading, seed=i, **options) for i, p in enumerate(places)], places

    return photograph


@pytest.fixture(scope="session")
def corridor():
    return Corridor(1)


@pytest.fixture(scope="session")
def lap(corridor):
    """The images and poses of a whole lap."""
    poses = drive(np.arange(0, LAP, 0.3))
    return photographs(corridor, poses), poses


@pytest.fixture(scope="session")
def route(lap):
    images, poses = lap
    return train_atlas(images, poses[:, :2], headings=poses[:, 2], camera=CAMERA)


@pytest.fixture(scope="session")
def revisit(corridor):
    """A second pass in other light, over the place where the lap closes."""
    poses = second_pass(33, 80)
    return photographs(corridor, poses, light=0.8), poses
