"""What a camera gives: its frames, feature tracks and detections."""
