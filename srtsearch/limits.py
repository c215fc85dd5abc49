"""Sizes past which input is refused before memory is allocated. See docs/inputs.md."""

TEXT_BYTES = 2**20
YAML_VALUES = 100_000
# The shapes and the cells of pandas in a region file, and the depth of its brackets.
REGION_SHAPES, REGION_DEPTH = 10_000, 32
# Of an ephemeris: glitches and WAVE terms, the spin, and a number's digits and exponent.
TIMING_TERMS, HERTZ, DIGITS = 1000, 1e5, 150
PHASES = 256
SOURCES = 200
PSF_FILES = 400
# Pulsed sources x phases x detectors x pixels: each of their fluxes has an image of its own.
PULSED_VALUES = 1_000_000_000
FOLDS = 100
MARGIN = 1024
FIELD_SIDE = 4096
GRID_VALUES = 1000
PROFILE_BINS = 1000
TRIALS = 200_000
# The combinations of `search.alternatives`, each of which is calibrated and kept in memory.
VARIANTS = 256
# Detectors x phases x sky pixels of one band; also the values in one image file.
CUBE_VALUES = 50_000_000
# Detectors x sky pixels x detector pixels of a dense response.
MATRIX_VALUES = 500_000_000
