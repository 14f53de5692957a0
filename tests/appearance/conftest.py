import pytest

from fgnav.appearance import train_atlas
from fgnav.scenarios import Room, room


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
