"""One Kalman step for each reading of a batch."""
