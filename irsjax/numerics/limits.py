"""Size limits. Each is above real use, and input past one is refused before any work starts."""

MAX_ELEMENTS = 2**18
MAX_ANTENNAS = 4096
# Estimates from pilots take the eigenvectors of an M × M matrix for each row.
MAX_PILOT_ANTENNAS = 256
MAX_INTERFERERS = 256
MAX_SURFACES = 256
MAX_WALLS = 4096
MAX_USERS = 2**16
MAX_SURVEY_POINTS = 2**18
# Users × elements in a site.
MAX_USER_ENTRIES = 2**25
# Isotropic scatter keeps two N×N matrices for each BS.
MAX_ISOTROPIC_ELEMENTS = 4096
# Entries of one N×M matrix, for the code that draws whole matrices.
MAX_MATRIX_ENTRIES = 2**26
# The same for all BSs, over an area or a tolerance. Drawing conditions takes 170 bytes for each.
MAX_SAMPLED_ENTRIES = 2**24
# The same, for a site's channel to be physical by default. A report takes 250 bytes for each.
MAX_PHYSICAL_ENTRIES = 2**23
# Complex entries of one array of channel samples: 4 GiB in single precision.
MAX_DATA_ENTRIES = 2**29
MAX_ITERATIONS = 10**7
MAX_BATCH_SIZE = 10**6
MAX_SAMPLES = 10**9
MAX_PHASE_BITS = 8
MAX_STATES = 2**MAX_PHASE_BITS
# Received power over noise. Beyond this, float32 cannot hold the gradients.
MAX_SNR_DB = 200.0
MAX_SUBBANDS = 4096
MAX_USUAL_SUBBANDS = 256  # where a site does not state their number
