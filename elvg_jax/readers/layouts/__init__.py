"""Each arrangement of rows and columns, as one entry an option. Private."""
