"""Thresholds for comparing designs and for issuing warnings."""

# Disk margins at the plant's inputs.
# 1.3 dB and 9 degrees. This is below any realistic model error, so a smaller margin causes a warning.
MIN_DISK_MARGIN = 0.15
# The target where zeros or dead time cap the bandwidth: a larger margin is rare and slow to find.
BANDWIDTH_LIMITED_DISK_MARGIN = 0.25
# 2.6 dB and 17 degrees. A default design trades no bandwidth or sampling period for a larger margin.
DEFAULT_DISK_MARGIN = 0.3
# 4.4 dB and 28 degrees. The target with a settling_time, where the design is meant to be final.
TARGET_DISK_MARGIN = 0.5
# A static or compensator surface needs only this fraction of a target, being more accurate than an observer.
OUTPUT_SURFACE_MARGIN_FRACTION = 0.8
# A later candidate must have this multiple of the best margin so far to replace it.
MARGIN_IMPROVEMENT_FACTOR = 1.15
# The same factor for a candidate that drops an input or allocates inputs in fixed ratios.
INPUT_REDUCTION_MARGIN_FACTOR = 2.0
MAX_ROLL_OFF_LOOP_GAIN = 0.6  # A loop gain below this value is stable at any phase.
# A static or compensator surface must tolerate this gain error if the plant fixes dt.
FIXED_PERIOD_GAIN_ERROR = 0.15
# Step response metrics, as fractions of the step. Coupling is the scaled peak of another tracked output.
MAX_OVERSHOOT = 0.05  # Guaranteed with a settling_time.
# Accepted without a settling_time, where a second weight search is not worth its cost.
MAX_DEFAULT_OVERSHOOT = 0.08
# With user-specified poles or Q, more overshoot indicates a slow zero and causes a warning.
OVERSHOOT_WARNING_THRESHOLD = 0.3
# A slower step is preferred to more undershoot, unless settling_time is specified.
MAX_UNDERSHOOT = 0.5
COUPLING_WARNING_THRESHOLD = 0.2  # Ten times the reference model's coupling target; more causes a warning.
MAX_PERTURBED_COUPLING = 0.5  # The coupling limit on a perturbed plant, where some coupling is expected.
ACTUATOR_GAIN_ERROR = 0.2  # The customary gain uncertainty of each actuator (Skogestad and Postlethwaite).
# Decay rates, as fractions of the design bandwidth.
MIN_SLIDING_POLE_RATE = 0.15  # A slower sliding pole leaves a disturbance response for many settling times.
# Relative to the slowest other mode. With slower integrators, offsets appear to persist.
MIN_INTEGRATOR_RATE_FRACTION = 0.05
# A slow mode is attributed to the design only if the plant's hidden modes are this much faster.
HIDDEN_MODE_RATE_RATIO = 10
MARGINAL_DECAY_RATE = 1e-3  # A slower mode resembles drift and causes a warning.
# Sampling.
# A loop is undersampled if it retains less of the decay rate and margin that it has at dt / 5.
RETAINED_PERFORMANCE_FRACTION = 0.7
SAMPLES_PER_SETTLING_TIME = 50  # At this rate the zero-order hold costs about 1% of the settling time.
# The fraction of the settling time that the reference model reserves for delay and start-up.
MAX_LATENCY_FRACTION = 0.1
HORIZON_FACTOR = 10  # Responses are simulated for this many settling times or time constants.
# Gains and problem sizes.
# Relative to the default controller's jitter; a smaller reduction does not justify a nonlinear estimator.
TARGET_JITTER_FRACTION = 0.25
SIGNIFICANT_NOISE_RATIO = 3.0  # A noise gain ratio that outweighs a small difference in margin.
SIGNIFICANT_BANDWIDTH_RATIO = 3.0  # The corresponding ratio of design bandwidths, or of slowest decay rates.
GAIN_WARNING_THRESHOLD = 1e5  # At this norm of the scaled H, the model must be accurate to five digits.
MAX_SEARCH_STATE_COUNT = 100  # With more states, evaluating optional candidates would take minutes.
