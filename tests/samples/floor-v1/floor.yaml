# fgnav floor map, version 1
image: "floor.pgm"
mode: "trinary"
resolution: 0.05
origin: [-0.05, 0.1, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
