"""What a camera gives: its calibration, frames, feature tracks and detections."""
