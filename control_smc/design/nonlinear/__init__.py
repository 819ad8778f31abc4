"""Design and verify a feedback-linearising controller for a nonlinear plant."""
