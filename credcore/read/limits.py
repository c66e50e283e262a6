"""These limits are far above what real books need. They keep a bad file from filling memory."""

LINE_BYTES = 1_000_000
COLUMNS = 5_000
UNPACKED_BYTES = 100_000_000_000
PACKING_RATIO = 100  # Beyond UNCHECKED_BYTES, a gzip file may unpack to this multiple of its size.
UNCHECKED_BYTES = 256_000_000
WORKBOOK_BYTES = 1_000_000_000
WORKBOOK_CELLS = 50_000_000
SHEETS = 200
CLAIMS_IN_A_ROW = 10_000_000
LARGEST_NUMBER = 1e18
TITLE_ROWS = 100
