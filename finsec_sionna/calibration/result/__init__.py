"""What a calibration ends with: a design, or the reason why nothing is sent."""
