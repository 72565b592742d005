"""Real-time Kalman filtering, and a state-space library."""
