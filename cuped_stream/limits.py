"""The stated limits. docs/limits.md says what happens past each."""

MIB = 1024 * 1024

EXPERIMENTS = 1_000
METRICS = 200
ARMS = 100
COVARIATES = 100
SANDWICH_COVARIATES = 8
SEGMENT_FIELDS = 20
SEGMENT_VALUES = 250
NAME_CHARACTERS = 256
MESSAGE_BYTES = 16 * MIB
DECOMPRESSED_BATCH_BYTES = 128 * MIB
DECOMPRESSED_STATE_BYTES = 2048 * MIB
CONFIG_BYTES = 4 * MIB
# A fourth power of this, summed over any real number of units, still fits a float.
MAGNITUDE = 1e60
LINE_BYTES = 32 * MIB
COLUMNS = 20_000
TITLE_ROWS = 100
# A compressed file may grow by this ratio, or to this size, whichever is more.
COMPRESSION_RATIO = 200
FREELY_DECOMPRESSED_BYTES = 64 * MIB
WORKBOOK_BYTES = 2048 * MIB
WORKBOOK_SHARED_BYTES = 128 * MIB
