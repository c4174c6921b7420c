"""Limits far above real use, so that a wrong file is refused before it exhausts the machine."""

MAX_LINE_CHARACTERS = 64 * 2**20
MAX_NESTING = 32
MAX_JSON_FIELDS = 10_000
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_ZIP_BYTES, MAX_ZIP_RATIO = 2**30, 200  # an archive may pass one of these, but not both
