"""Turn sheets and a layout's headers into one table, with an entry for each option."""
