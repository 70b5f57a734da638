"""The Fourier method: functions of L by pencil FFTs."""
