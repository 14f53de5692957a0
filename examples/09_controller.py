"""A controller that steers a rover along the line y = 0, from its drivers' callbacks."""

import numpy as np

from fgnav.fusion import Fix, Fixes, Navigator, Wheels, WheelSample

navigator = Navigator([Wheels(), Fixes(sigma=0.1)], threaded=False)  # on a robot, keep the threads


def on_wheels(time: float, speed: float, turn_rate: float) -> float:
    """Gives the turn rate to command. The rover drives straight until the fixes have placed it."""
    navigator.push("wheels", WheelSample(time, speed, turn_rate))
    pose = (state := navigator.state(time)).world_T_body
    return -0.3 * pose.y() - pose.rotation().yaw() if state.is_placed else 0.0


rng, place, heading, turn_rate = np.random.default_rng(0), 2j, 0.5, 0.0
for step in range(500):  # the rover itself, at 1 m/s; its fixes come 0.2 s late
    place, heading = place + 0.05 * np.exp(1j * heading), heading + 0.05 * turn_rate
    turn_rate = on_wheels(0.05 * step, *rng.normal([1, turn_rate], 0.01))
    if step % 10 == 0:
        fix = Fix(0.05 * step, rng.normal([place.real, place.imag, 0], 0.1))
    if step % 10 == 4:
        navigator.push("fixes", fix)
print(f"{abs(place.imag):.2f} m off the line; {navigator.finish().tracking.navigation.verdict}")
