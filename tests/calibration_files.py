"""One camera, and one stereo pair, as each tool saves it."""

import io
import json

import cv2
import numpy as np

MATRIX = [[460.0, 0, 367], [0, 455, 248], [0, 0, 1]]
LENS = [-0.28, 0.07, 2e-4, 2e-5]
TERMS = dict(zip(("k1", "k2", "p1", "p2"), LENS, strict=True))
PINHOLE = {"fx": 460, "fy": 455, "cx": 367, "cy": 248}


def opencv(suffix, **values):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for name, value in values.items():
        storage.write(name, np.array(value, float))
    return storage.releaseAndGetString()


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def lines(values, prefix="", sign=": "):
    return "".join(f"{prefix}{name}{sign}{value}\n" for name, value in values.items())


RADTAN = {
    "xml": opencv(".xml", camera_matrix=MATRIX, distortion_coefficients=[LENS]),
    "opencv-yaml": opencv(".yaml", cameraMatrix=MATRIX, distCoeffs=[LENS]),
    "opencv-json": opencv(".json", K=MATRIX, D=[LENS]),
    "json": json.dumps({"camera": {"mtx": MATRIX, "dist": [LENS], "rms": 0.3}}),
    "npz": npz(mtx=MATRIX, dist=[LENS], rvecs=np.array([None])),
    "toml": lines(PINHOLE | TERMS, sign=" = "),
    "terms": f"K: {MATRIX}\ndate: 2023-25-05\nboard: !!python/tuple [9, 6]\ndistortion:\n"
    + lines(TERMS, "  "),
    "ost": "[image]\nwidth\n752\nheight\n480\n[cam]\ncamera matrix\n460 0 367\n0 455 248\n0 0 1\n"
    "distortion\n-0.28 0.07 2e-4 2e-5 0\n",
    "orb-slam2": "%YAML:1.0\n" + lines(PINHOLE | TERMS, "Camera.") + "Viewer.PointSize:2\n",
    "orb-slam3": '%YAML:1.0\nCamera.type: "PinHole"\n' + lines(PINHOLE | TERMS, "Camera1."),
    "vins": "%YAML:1.0\nmodel_type: PINHOLE\nfisheye: 1\ndistortion_parameters:\n"
    + lines(TERMS, "   ")
    + "projection_parameters:\n"
    + lines(PINHOLE, "   "),
    "colmap": "# cameras\n1 OPENCV 752 480 460 455 367.5 248.5 -0.28 0.07 2e-4 2e-5\n",
    "csv": "cx,cy,fx,fy,k1,k2,p1,p2\n367,248,460,455,-0.28,0.07,2e-4,2e-5\n",
    "pairs": lines(PINHOLE | TERMS, sign=" "),
}
FISHEYE = {
    "model-key": f"model: fisheye\nK: {MATRIX}\nD: {[*LENS, 0]}\n",
    "vins": "model_type: KANNALA_BRANDT\nprojection_parameters:\n"
    + lines(
        dict(
            zip(
                ["k2", "k3", "k4", "k5", "mu", "mv", "u0", "v0"],
                [*LENS, 460, 455, 367, 248],
                strict=True,
            )
        ),
        "  ",
    ),
    "orb-slam": '%YAML:1.0\nCamera.type: "KannalaBrandt8"\n'
    + lines(PINHOLE | dict(zip(["k1", "k2", "k3", "k4"], LENS, strict=True)), "Camera1."),
    "colmap": "1 OPENCV_FISHEYE 752 480 460 455 367.5 248.5 -0.28 0.07 2e-4 2e-5\n",
}
_RIGHT_T_LEFT = [[1, 0, 0, -0.5], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
_KALIBR = "  intrinsics: [460, 455, 367, 248]\n"
STEREO = {  # the second camera is 0.5 m to the right
    "kitti": "P0: 460 0 367 0 0 455 248 0 0 0 1 0\nP1: 460 0 367 -230 0 455 248 0 0 0 1 0\n",
    "gtsam": "460 455 0 367 248 0.5",
    "kalibr": f"cam0:\n{_KALIBR}cam1:\n{_KALIBR}  T_cn_cnm1: {_RIGHT_T_LEFT}\n",
    "opencv": opencv(
        ".yaml", M1=MATRIX, D1=[LENS], M2=MATRIX, D2=[LENS], R=np.eye(3), T=[-0.5, 0, 0]
    ),
    "orb-slam": "%YAML:1.0\n" + lines(PINHOLE | {"bf": 230}, "Camera."),
}
