"""The compiled part of a calibration: pure functions of arrays with fixed shapes. Private."""
