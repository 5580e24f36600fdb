"""From quotes to a surface: one pipeline for exact fits, closest fits and fits inside spreads."""
