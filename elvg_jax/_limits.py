"""Limits on size and range. docs/limits.md gives the reason for each."""

MAX_FILE_BYTES = 100_000_000
MAX_PARQUET_BYTES = 500_000_000  # after decompression
MAX_MATRIX_CELLS = 2_000_000  # including the empty cells
MAX_EXPIRY_DATES = 2_000  # before those that have passed are left out
MAX_QUOTE_DATES = 20_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000
MAX_TABLE_ENTRIES = 50_000_000  # rows times columns
MAX_MATURITIES = 256
MAX_STRIKES = 1_000  # at one maturity, where each strike is a knot
MAX_CHAIN_STRIKES = 16_000
MAX_KNOTS = 2_048
MAX_CELLS = 32_768
MAX_TABLE_CELLS = 2_097_152  # cells times maturities
MAX_YEARS = 100.0
MAX_QUERY_YEARS = 1000.0
MAX_TOTAL_VOL = 12.0
MAX_DEVIATIONS = 60.0
MAX_STEPS = 10_000  # the steps of a path, and also the times at which it is read
MAX_PATH_ENTRIES = 200_000_000  # paths times their times
MAX_REFINING_STEPS = 1_000_000
MAX_POSITIONS = 200_000
MAX_LATTICE_OPTIONS = 50_000  # in one call of finite differences
MAX_BARRIERS, MAX_BARRIER_MATURITIES = 10_000, 1_000  # in one such call too
# These two are for one position. The fixings are those still to come, which need paths.
MAX_MONITORING_DATES, MAX_FIXINGS = 8_000, 1_024
MAX_SCENARIOS = 10_000_000
MAX_LADDER_RUNGS = 201  # along each axis
MAX_SCENARIO_ENTRIES = 500_000_000  # scenarios times the numbers stored for each
MAX_DIVIDENDS = 1_000
MAX_EVENTS = 1_000
MAX_CONTRACT_ROWS = 10_000
MAX_CALENDAR_YEARS = 30
MAX_GRID_POINTS = 1_000_000
MAX_QUANTLIB_VOLS = 4_000_000
MAX_CACHE_BYTES = 500_000_000
