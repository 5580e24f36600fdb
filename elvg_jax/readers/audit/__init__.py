"""Test a finished reading against its own prices."""
