camera_matrix:
  cols: 3
  data: [774.1935483870967, 0.0, 514.2, 0.0, 774.1935483870967, 380.7, 0.0, 0.0, 1.0]
  rows: 3
distortion_coefficients:
  data: [-0.25, 0.08, 0.0005, -0.0003]
distortion_model: plumb_bob
image_height: 768
image_width: 1024
