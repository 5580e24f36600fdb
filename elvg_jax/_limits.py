"""Limits on size and range. docs/limits.md gives the reason for each."""

MAX_FILE_BYTES = 100_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000
MAX_TABLE_ENTRIES = 50_000_000  # rows times columns
MAX_MATURITIES = 256
MAX_STRIKES = 1_000  # a maturity, where each is a knot
MAX_CHAIN_STRIKES = 16_000
MAX_KNOTS = 2_048
MAX_CELLS = 32_768
MAX_TABLE_CELLS = 2_097_152  # cells times maturities
MAX_YEARS = 100.0
MAX_TOTAL_VOL = 12.0
MAX_DEVIATIONS = 60.0
MAX_STEPS = 10_000  # of a path, and its times
MAX_PATH_ENTRIES = 200_000_000  # paths times their times
MAX_REFINING_STEPS = 1_000_000
MAX_POSITIONS = 200_000
MAX_SCENARIOS = 10_000_000
MAX_SCENARIO_ENTRIES = 500_000_000  # scenarios times the numbers kept of each
MAX_DIVIDENDS = 1_000
MAX_GRID_POINTS = 1_000_000
MAX_QUANTLIB_VOLS = 4_000_000
MAX_CACHE_BYTES = 500_000_000
