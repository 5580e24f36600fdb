"""From sheets and a layout's headers to one table, with an entry an option."""
