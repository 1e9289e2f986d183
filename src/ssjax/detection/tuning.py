"""Every tuned number of the detector, in the order in which a series meets them.

They were developed on simulated series (`examples/benchmarks/detection_simulated.py` and
`detection_stress.py`), and on the even-numbered series of each set in `detection.py`. Where more is
on record about one of them, its comment says so. Run the three benchmarks after changing any.

Sizes are in standardised units, in which a channel's usual move from row to row is 1. Evidence,
gains and penalties are in units of log-likelihood. A number marked "saved" fixes the shape or the
meaning of an entry of a saved detector: see `online/record.py`.
"""

import numpy as np

# ---- Times ---------------------------------------------------------------------------------------

# Time deltas within this share of the median are averaged into the timeline's step.
REGULAR_STEP_TOLERANCE = 1e-3
# Rows come in bursts if this quantile of the time deltas is this many times their median. The step
# is then that between bursts.
BURST_QUANTILE = 0.98
BURST_RATIO = 1000
# A position within this many steps of a whole number is rounded to it.
WHOLE_STEP_TOLERANCE = 1e-2
# A step within this many months of a whole number of them counts calendar months.
WHOLE_MONTH_TOLERANCE = 0.1
# A period of the calendar is rounded to this many decimals of a step.
CALENDAR_DECIMALS = 3

# A row that repeats the time and the values of the one before is a copy, unless this share of the
# rows repeat the values anyway.
MOST_TIES_BESIDE_COPIES = 0.1

# ---- Holidays ------------------------------------------------------------------------------------

# Holidays need a step of at most this many days.
LONGEST_HOLIDAY_STEP = 1.5
# Once this many have been seen, a departure is ordinary within their range, widened on each side by
# this multiple of that range and this many usual moves. They were set by hand.
FEWEST_HOLIDAYS = 3
HOLIDAY_MARGIN = 1.0
HOLIDAY_MARGIN_MOVES = 4.0

# ---- Additive or multiplicative ------------------------------------------------------------------

# The choice needs this many values, and reads at most this many of the latest.
FEWEST_ROWS_FOR_TRANSFORMATION = 24
TRANSFORMATION_ROWS = 4096
# A transformation must gain this much for each row.
TRANSFORMATION_GAIN = 0.03
# The slow level is smoothed over this fraction of the rows, and must span this many standard
# deviations of the innovation. Choosing by likelihood alone cost 5 points of the NAB score, and a
# third of the incidents caught in `cloud`.
SLOW_LEVEL_WINDOWS = 8
SLOW_LEVEL_RANGE_SDS = 4
# Counts are taken for Poisson if their variance is within this factor of their mean.
POISSON_DISPERSION = 2
# Below this mean a square root steadies nothing, and takes a count of 1 beyond the filter's gate.
LEAST_POISSON_MEAN = 0.4
# Counts with zeros are raised by this many units before their square root (Anscombe 1948).
COUNT_OFFSET = 3 / 8
# A transformation goes on straight below this share of the least value that it was chosen on.
FLOOR_SHARE = 0.5

# ---- The structural model ------------------------------------------------------------------------

# The observed values that a series needs, and below which a channel is taken to be white noise.
FEWEST_ROWS = 8
FEWEST_ROWS_FOR_STRUCTURE = 4
# A series with no noise at all is given this much.
SMALLEST_NOISE_SD = 1e-3

# The grid of candidates: AR(1) coefficients, and ratios of shock variances. It is coarser where a
# model has more components.
NEGATIVE_AR_COEFFICIENTS = (-0.8, -0.6, -0.4, -0.2)
POSITIVE_AR_COEFFICIENTS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98)
AR_COEFFICIENTS_WITH_LEVEL = (0.3, 0.6, 0.8, 0.9, 0.97)
AR_COEFFICIENTS_WITH_SLOPE = (0.3, 0.6, 0.8)
LEVEL_TO_NOISE_RATIOS = np.logspace(-6, 1.5, 31)
LEVEL_TO_NOISE_RATIOS_WITH_SLOPE = (0.01, 0.1, 1)
LEVEL_TO_AR_RATIOS = np.logspace(-5, 0, 6)
AR_TO_NOISE_RATIOS = np.logspace(-2, 1, 7)
AR_TO_NOISE_RATIOS_WITH_LEVEL = (0.03, 0.2, 1)
SLOPE_RATIOS = np.logspace(-9, 1.5, 22)
# The BIC charges this many parameters for a model's first ratio or coefficient, and for having a
# slope. Each further one counts as 1.
FIRST_RATIO_PARAMETERS = 1.5
SLOPE_PARAMETERS = 1.5
# The spectrum is taken as constant between edges of two sets, for low and for high frequencies.
GEOMETRIC_BAND_EDGES = 48
EVEN_BAND_EDGES = 24
# At uneven times the Kalman filter scores this many candidates at once: first the best in the
# cosine basis, and then, for at most this many rounds, those nearest to a new leader.
EXACT_CANDIDATES = 32
EXACT_SEARCH_ROUNDS = 3
# If this many time deltas are below this share of a step, shocks may gather over less than a step.
FEWEST_SHORT_STEPS = 8
SHORT_STEP = 0.7

# Before a fit, a value is a spike if it is this many usual moves from a running median.
SPIKE_MOVES = 3.5
SPIKE_MEDIAN_ROWS = 5
# The usual move is this quantile of the moves, or of the distances if the series is mostly still.
USUAL_MOVE_QUANTILE = 0.75
RARE_MOVE_QUANTILE = 0.98

# The filter's first level and slope are medians over this many rows.
INITIAL_LEVEL_ROWS = 5
INITIAL_SLOPE_ROWS = 32
# The first level's variance, and the least variance of the level's and the slope's shocks, relative
# to the innovation's. No training period can rule out so little drift, and a filter without it
# would stop learning.
INITIAL_LEVEL_VARIANCE = 100
LEAST_LEVEL_DRIFT = 1e-5
LEAST_SLOPE_DRIFT = 1e-12

# ---- Interventions -------------------------------------------------------------------------------

# The log prior odds against a series having a given intervention somewhere, with the cost of its
# unknown size. Its row costs log(rows) more.
INTERVENTION_PENALTY = 3.0
# Offline a lasting one costs this much less, since any of several rows would do for it. The
# seat-belt law needs 1.4, and more cuts up series whose level drifts.
BREAK_DISCOUNT = 1.6
# The discount is whole up to the first of these lengths, gone at the second, and needs the AR(1)
# coefficient between the breaks to be at most this.
BREAK_DISCOUNT_ROWS = (250, 1000)
LARGEST_AR_BETWEEN_BREAKS = 0.4
# Their order is discounted for this many at most: beyond that, drift would be cut into steps.
MOST_EXCHANGED_BREAKS = 3
# Forward selection tries an intervention that falls this far short, since the refit may gain more.
SELECTION_SLACK = 1
# It stops after this many additions beyond the best fit, at this many in all, or at one for each so
# many rows.
SELECTION_PATIENCE = 3
SELECTION_MOST_INTERVENTIONS = 16
SELECTION_ROWS_EACH = 6
# After each addition, it revises the slope changes among this many of the latest interventions.
SELECTION_REVISED = 4

# Once the model is fixed, an intervention must gain this much, which is a z statistic of 4.
LEAST_INTERVENTION_GAIN = 8.0
# The rounds of adding and revising in one search.
SEARCH_ROUNDS = 2
# How far a revision may move an intervention: in rows, or as a share of the series.
OUTLIER_REACH = 2
LEVEL_SHIFT_REACH = 24
SLOPE_CHANGE_REACH_SHARE = 0.25

# ---- Seasons: candidate periods ------------------------------------------------------------------

# Saved: the most seasons, and the most entries in the table of one.
MOST_SEASONS = 3
MOST_BINS = 2048
# A season needs this many observed values, and nearly two cycles.
FEWEST_ROWS_FOR_SEASON = 12
FEWEST_CYCLES = 1.9
# To bound the work, the search reads only the latest rows and steps, and a sample of the channels.
SEASON_SEARCH_ROWS = 2**15
PERIODOGRAM_STEPS = 2**17
SEASON_SEARCH_CHANNELS = 6

# The differences are clipped at the one of this rank by size, tapered by this power of a Hann
# window, and padded to at least this many times their length.
PERIODOGRAM_CLIP_RANK = 5
TAPER_POWER = 0.25
PERIODOGRAM_PADDING = 4
# The background is a median in bands of this width in `log(1 + cycles / WHITENING_CYCLES)`, and at
# least this share of the mean power.
WHITENING_LOG_WIDTH = 0.4
WHITENING_CYCLES = 12
LEAST_BACKGROUND = 1e-6
# How many peaks of the periodogram are tried, if they are this many times its mean.
PERIODOGRAM_PEAKS = 2
PERIODOGRAM_PEAK_RATIO = 3
# The nearest whole period is tried if it slips by less than this many cycles over the series, and
# the fractional one unless that slip is negligible.
LARGEST_SLIP_OF_WHOLE_PERIOD = 0.3
NEGLIGIBLE_SLIP = 0.02
# A period that slips by less than this from one of the calendar's is that one.
LARGEST_SLIP_OF_CALENDAR_PERIOD = 0.1
# How many peaks of the autocorrelation are tried, if they are this many standard deviations high.
AUTOCORRELATION_PEAKS = 3
AUTOCORRELATION_SDS = 2.5
# The highest may be up to this multiple of a period that has this share of its height.
LARGEST_PERIOD_MULTIPLE = 32
DIVISOR_PEAK_SHARE = 0.5

# ---- Seasons: the pattern ------------------------------------------------------------------------

# The folds of cycles in cross-validation.
SEASON_FOLDS = 8
# The trend passes through medians of whole cycles, in blocks of at least this many steps.
SHORTEST_TREND_BLOCK = 6
# Deviations from the median pattern are clipped at this multiple of this quantile of their sizes.
PATTERN_CLIP_FACTOR = 2.5
PATTERN_CLIP_QUANTILE = 0.8
# A harmonic is kept if it has the first ratio of power to noise, or its neighbourhood the second.
STRONG_HARMONIC_RATIO = 6
WEAK_HARMONICS_RATIO = 1.5
# The least number of neighbours on each side.
HARMONIC_NEIGHBOURS = 3
# A harmonic is charged as a parameter if its Wiener weight exceeds this, up to this many of them.
CLEAR_HARMONIC_WEIGHT = 0.8
MOST_HARMONICS_CHARGED = 8
# A bin is a peak, and is not shrunk, if it is this many standard errors from the median of this
# many bins about it, and no more than this share of the bins are.
PEAK_SDS = 5
PEAK_NEIGHBOUR_BINS = 9
MOST_PEAK_SHARE = 0.1

# ---- Seasons: the choice -------------------------------------------------------------------------

# The gain that a season needs for each row. The fewer its cycles, the likelier a coincidence.
MANY_CYCLES = 10
SEVERAL_CYCLES = 5
GAIN_WITH_MANY_CYCLES = 0.002
GAIN_ON_CALENDAR = 0.01
GAIN_WITH_SEVERAL_CYCLES = 0.02
GAIN_WITH_FEW_CYCLES = 0.35
# Unless the cycles are few and off the calendar, each counts as at most this many rows.
MOST_ROWS_IN_A_CYCLE = 100
# How many evenly spaced spikes make a season. Training rows are offered as ordinary, and an offline
# series is not, so it needs more.
SPIKES_FOR_CALENDAR_SEASON = 3
SPIKES_FOR_SEASON_IN_TRAINING = 4
SPIKES_FOR_SEASON_OFFLINE = 11
# A period is passed over if it fits a known one a whole number of times, to within this.
HARMONIC_TOLERANCE = 0.1
# A divisor of the best period, or a calendar period within this share of it, is preferred if it has
# this share of its gain.
CALENDAR_TOLERANCE = 0.01
NEARLY_AS_GOOD = 0.9

# ---- Seasons: a change of amplitude --------------------------------------------------------------

# A new amplitude lasts this many cycles, and differs from the old by this ratio.
AMPLITUDE_CYCLES = 2
AMPLITUDE_RATIO = 2
# Offline, the medians of this many cycles on each side differ by this many times the usual move
# from cycle to cycle, which is taken to be at least this.
AMPLITUDE_NEAR_CYCLES = 5
AMPLITUDE_Z = 6
LEAST_AMPLITUDE_SCATTER = 0.02
# Online, the amplitude is fitted to blocks of at least this many rows. A new one must cut the
# squared error by this ratio, differ by this share, and agree with the last block's to this share
# of that.
GAIN_BLOCK_ROWS = 24
GAIN_ERROR_RATIO = 3
LEAST_GAIN_CHANGE = 0.4
GAIN_AGREEMENT = 0.25

# ---- Noise that follows a season -----------------------------------------------------------------

# The most entries in its table: a week of half hours.
PROFILE_BINS = 336
# It is fitted if the mean log size differs between bins by this many standard deviations.
PROFILE_SCREEN_SDS = 3
# A period that was found in the data is moved by up to this many steps, to fit this many bins best.
PROFILE_PERIOD_REACH = 8
PROFILE_SEARCH_BINS = 84
# Each step of the profile costs this much, and the log of the rows.
PROFILE_STEP_PENALTY = 2.0
# A residual counts as at most this many times the largest that another cycle has in its bin.
PROFILE_CLIP_SDS = 2
# It is kept if it gains this much for each held-out row, and its sizes span this ratio.
PROFILE_GAIN = 0.01
PROFILE_SD_RATIO = 2
# No size is more than this many times below the root mean square.
PROFILE_LARGEST_SD_RATIO = 30

# ---- Shapes --------------------------------------------------------------------------------------

# Saved: the lengths of the windows, in beats, and the means that each is reduced to. On half of
# `ucr`, these lengths under both measures did far better than any one of them.
SHAPE_WINDOW_BEATS = (0.5, 1, 2)
SHAPE_POINTS = 32
# Saved: how many windows end in one beat, and the fewest rows between them.
SHAPE_WINDOWS_IN_A_BEAT = 12
SHAPE_LEAST_STRIDE = 2
# Saved: a gap of up to this many rows is filled, and a window with a longer one is not judged.
SHAPE_LONGEST_GAP = 2
# To bound the work and the memory: the channels that have a library, the latest rows that it is
# drawn from, its windows, and how many of those give the usual distance.
MOST_SHAPE_CHANNELS = 4
SHAPE_TRAINING_ROWS = 2**14
SHAPE_WINDOWS = 2048
SHAPE_PROBES = 256
# A beat has between these many rows, and comes this many times in at least so many rows.
SHAPE_SHORTEST_BEAT = 12
SHAPE_LONGEST_BEAT = 1024
SHAPE_FEWEST_BEATS = 8
SHAPE_FEWEST_ROWS = 500
# The autocorrelation must rise again by this much, and by this many standard errors. The beat is
# its first peak that has this share of the greatest rise.
SHAPE_LEAST_RISE = 0.15
SHAPE_RISE_SDS = 5
SHAPE_FIRST_PEAK_SHARE = 0.7
# The usual squared distance must be below this share of a window's own variation, and below this
# share of what the seasons leave unexplained.
SHAPE_RECURRENCE = 0.2
SHAPE_SHARE_OF_SEASONAL_ERROR = 0.6
# It is taken to be at least this share of the variation, and the surprise to vary by this much.
SHAPE_LEAST_DISTANCE = 1e-4
SHAPE_LEAST_SD = 0.03
# Offline, beyond the surprise that this share of the beats reach, its chance falls as this power.
ODD_BEAT_SHARE = 0.1
ODD_BEAT_TAIL_POWER = 3

# ---- The report's model --------------------------------------------------------------------------

# A season keeps the harmonics that hold this share of its power, up to this many.
MODEL_SEASON_POWER = 0.999
MODEL_MOST_HARMONICS = 12
# A multiplicative pattern drifts by this share of its size in a cycle.
MULTIPLICATIVE_SEASON_DRIFT = 0.15

# ---- Correlation between channels ----------------------------------------------------------------

# Residuals are clipped at this multiple of this quantile of their sizes.
CORRELATION_CLIP_FACTOR = 10
CORRELATION_CLIP_QUANTILE = 0.99
# Added to a channel's standard deviation before dividing by it, for one that hardly moves.
SD_OFFSET = 0.1
# The ridge is `LEAST_RIDGE + RIDGE_GAIN channels / rows`, and lifts the diagonal to at least this.
LEAST_RIDGE = 0.02
RIDGE_GAIN = 2
LEAST_CORRELATION_DIAGONAL = 0.5
# Widens the Marchenko-Pastur bound that a factor must exceed.
FACTOR_MARGIN = 1.5

# ---- Models that are frozen at training ----------------------------------------------------------

# Rows are clipped at this multiple of `CORRELATION_CLIP_QUANTILE`.
FROZEN_CLIP_FACTOR = 3
# The mean squared distance of a training row is taken to be at least this, for each channel.
LEAST_USUAL_DISTANCE = 0.25
# A direction wanders if the means of this many blocks hold more than the first share of its
# variance, and fully at the second. A straight line's squared distance then grows at this rate.
WANDERING_BLOCKS = 8
WANDERING_SHARES = (0.3, 0.8)
WANDERING_GROWTH = 12
# Saved: the most lags of the autoregression, and the most lagged values over all the channels.
AUTOREGRESSION_ORDER = 32
AUTOREGRESSION_INPUTS = 128
# It is fitted to this many of the latest rows, with this many for each coefficient of a channel.
AUTOREGRESSION_ROWS = 8192
AUTOREGRESSION_ROWS_EACH = 10
# The ridge on the standardised lags: this much for each row, and this for each lagged value.
AUTOREGRESSION_RIDGE = 0.002
RIDGE_OF_EACH_LAG = 0.2
# A channel is differenced if it has a slope, or its level's shock is this share of the innovation.
WALK_SHARE = 0.5

# ---- Online: training and forecasting ------------------------------------------------------------

# How many of the latest training rows the model, and the correlations, are fitted to.
TRAINING_FIT_ROWS = 4096
CORRELATION_ROWS = 2**15
# In training, distances from means of this many earlier rows stand in for errors and deviations.
ERROR_PROXY_ROWS = 3
DEVIATION_PROXY_ROWS = 1000

# The settings of the `AdaptiveGate`. The first also clips the residuals that are learned from.
GATE_SDS = 4.0
GATE_PATIENCE = 3
GATE_BIAS_ROWS = 64
GATE_BIAS_LIMIT = 0.65

# The memory of the noise's variance, and how many rows the model's own variance counts as at first.
VARIANCE_ROWS = 300
VARIANCE_PRIOR_ROWS = 30
# The noise's variance may fall to this share of the model's.
LEAST_VARIANCE_SCALE = 1e-4
# The memory of the slow baseline, and the largest deviation that it learns from in full.
BASELINE_ROWS = 500
BASELINE_CLIP_SDS = 1000
# It is lost in a gap of this many steps that makes the forecast this many times less sure.
LOST_AFTER_STEPS = 10
LOST_SD_RATIO = 10
# The seasonal tables remember this many cycles. They learn from each row's distance from a mean of
# this memory, clipped at this many standard deviations.
CYCLES_REMEMBERED = 10
RECENT_MEAN_ROWS = 100
SEASONAL_CLIP_SDS = 3
# A row whose deviation is below this share of a large error has only come back to the baseline.
RETURN_SHARE = 0.25

# ---- Online: the statistics ----------------------------------------------------------------------

# Saved: the memories of the moving averages that `online/statistics.py` lists, in rows.
SHORT_AVERAGE = 4
MEDIUM_AVERAGE = 16
LONG_AVERAGE = 64
LOG_AVERAGE = 32
# Shares of the false alarms, beside 1 for the other statistics: of the raw value and the shape, of
# the residual, and of the slow averages. With the rules for alarms they were chosen together, for
# the NAB score and the incidents caught in `cloud`, under a limit on the simulated false events.
VALUE_WEIGHT = 3.0
RESIDUAL_WEIGHT = 0.3
MINOR_WEIGHT = 0.1
# The raw value is judged only if its deviation is at least this share of its seasonal part.
UNEXPLAINED_SHARE = 0.1
# A channel is not judged until it has been observed this often.
WARM_UP_ROWS = 6
# A size, in standard deviations, is clipped at the first and raised by the second before its log.
LARGEST_RELATIVE_SIZE = 100
LOG_SIZE_OFFSET = 0.1
# The memory of the sizes' slow means, which start at their values for Gaussian errors.
MEAN_SIZE_ROWS = 1000
GAUSSIAN_MEAN_SIZE = 0.8
GAUSSIAN_MEAN_LOG_SIZE = -0.36
GAUSSIAN_MEAN_LOG_MOVE = -0.4
# The standard deviations of skewed signals, which allow for the longer of their two tails.
SIZE_SIGNAL_SD = 0.85
DISTANCE_SIGNAL_SD = 0.8
# One row counts as at most this many times a running standard deviation, or another running mean.
SD_UPDATE_LIMIT = 10
MEAN_UPDATE_LIMIT = 1000

# ---- Online: calibration -------------------------------------------------------------------------

# Saved: the rows in a block, and how many of the highest block maxima are kept. A peak is
# remembered for between `CALIBRATION_MEMORY` rows and twice as many.
CALIBRATION_BLOCK_ROWS = 16
PEAKS_KEPT = 16
CALIBRATION_MEMORY = 8192
# This many of the highest peaks count only up to a value that is this many times rarer than the
# next. So a spike that the training rows show six times is ordinary.
UNTRUSTED_PEAKS = 5
PLAUSIBLE_RARITY = 2
# Below the tail threshold, the chance of a value falls as this power of its size.
BODY_POWER = 12
# The tail index, `1 / df`, lies between the first and the sum of the two.
LEAST_TAIL_INDEX = 0.02
TAIL_INDEX_RANGE = 0.45
# An average of errors has at least this share of the errors' tail index.
INHERITED_TAIL_SHARE = 0.8
# The tail index of the shapes' surprise is at most this. It is a logarithm, and one odd beat fills
# several blocks with peaks.
SHAPE_TAIL_INDEX = 0.17
# Nor has a repeated deviation more than this. The smaller of two independent values has half their
# tail index, so this allows for a t with 3 degrees of freedom.
REPEATED_TAIL_INDEX = 1 / 6
# The allowance for sampling error in a peak's log excess, in units of `1 / (sqrt(peaks) q^2)`.
TAIL_MARGIN = 1.4
# The estimate skips the highest third of the peaks, and reads no quantile more central than this.
TAIL_SKIPPED_DIVISOR = 3
TAIL_LARGEST_CHANCE = 0.2
# A statistic's standard deviation is taken to be at least this share of the model's.
LEAST_SHARE_OF_MODEL_SD = 0.1
# Added to `z^2 / 2` in the bound that the model puts on a statistic's surprise.
MODEL_SURPRISE_OFFSET = 1.0
# The tail threshold is taken to be as rare as if this many more rows had been seen.
SHORT_HISTORY_ROWS = 4000
# A statistic with this surprise, at this multiple of its second peak, is a clear incident. A lower
# surprise cost up to 6 points of the NAB score.
INCIDENT_SURPRISE = 18
INCIDENT_PEAK_RATIO = 1.5
# So many rows from there on leave no peaks, and so many in succession at most. With 24 for the
# first, a series that had grown spiky hid its own peaks, and went on raising alarms.
INCIDENT_ROWS = 8
LONGEST_INCIDENT = 64

# ---- Online: alarms and their diagnosis ----------------------------------------------------------

# An event is described this many rows after its alarm.
SETTLING_ROWS = 24
# An event goes on while its evidence stays within this of the threshold.
ALARM_HYSTERESIS = 2.5
# Within an event, a row starts another if no row's error was within this of the threshold for more
# than this many rows, and its own is within the next.
SUDDEN_HYSTERESIS = 1.5
QUIET_ROWS = 6
ONSET_SHORTFALL = 3.0
# Saved: it must also be this many times the median of this many rows, or the noise has only grown.
ONSET_RATIO = 7.0
ONSET_ROWS = 16
# Saved: the alarms that are remembered. A new one is like those with this share of its evidence.
ALARMS_REMEMBERED = 16
FAMILIAR_SHARE = 0.6
# A near miss is evidence within this of the threshold, after this many rows with none. The band was
# chosen on the development half of NAB.
ONLINE_NEAR_MISS = 3.3
NEAR_MISS_ROWS = 50

# Saved: the rows from which an event is described.
HISTORY_ROWS = 256
# The noise's size is its median over this many rows up to the alarm.
NOISE_BEFORE_ALARM_ROWS = 100
# A slope is allowed if this many rows were observed before the alarm.
DIAGNOSIS_SLOPE_ROWS = 64
DIAGNOSIS_MOST_INTERVENTIONS = 12
# An outlier caused an alarm only within this many rows. A break may be placed a little after it.
RECENT_CAUSE_ROWS = 8
LATE_BREAK_ROWS = 3
# A change of variance needs this many rows on each side, this z statistic, and this ratio of
# standard deviations.
VARIANCE_CHANGE_MARGIN = 8
VARIANCE_CHANGE_Z = 4
ONLINE_SD_RATIO = 2
# It is a change of slope instead if the median move is this share of the median size of a move.
NEW_SLOPE_SHARE = 0.8
# Nor is it one if the move at the alarm is this many times the mean move on the louder side.
SPIKE_BESIDE_VARIANCE = 6

# ---- Offline: blocks and CE-BASS -----------------------------------------------------------------

# A long series is fitted in blocks, which keeps the work linear and lets the model change slowly.
OFFLINE_BLOCK_ROWS = 4096
OFFLINE_BLOCK_MARGIN = 256
# A block has at most this many interventions, and one for each so many rows.
BLOCK_MOST_INTERVENTIONS = 60
BLOCK_ROWS_EACH = 4
# Beside other channels, a binary one that flips more often than this has no events.
BINARY_MOST_FLIPS = 12

# CE-BASS runs on at most this many tiles of a block, each with a margin on both sides.
MOST_TILES = 6
TILE_ROWS = 128
TILE_MARGIN = 32
# Its settings on the automatic model. The scales are in standard deviations of the innovation.
PROPOSAL_PARTICLES = 20
PROPOSAL_HORIZONS = (1, 2, 4, 8)
PROPOSAL_PRIOR_PROBABILITY = 1e-3
PROPOSAL_SCALES = {"observation": 4.0, "level": 3.0, "slope": 0.3, "ar": 4.0}
# Its settings on a user's model.
USER_MODEL_PARTICLES = 40
USER_MODEL_HORIZONS = (1, 2, 4, 8, 16)
# With no more values than this it is compiled without optimisation, which was most of the wait.
CELLS_WORTH_OPTIMISING = 200_000
# A row of more than the first probability gathers that of its neighbours within this reach, and is
# an anomaly if it then has the second.
LEAST_PEAK_PROBABILITY = 0.02
PEAK_REACH = 8
LEAST_ANOMALY_PROBABILITY = 0.3

# ---- Offline: changes of variance ----------------------------------------------------------------

# They are not sought in a block that is shorter than this, or has less noise than this.
FEWEST_ROWS_FOR_VARIANCE = 40
NOISELESS_SD = 2 * SMALLEST_NOISE_SD
# Added to a standardised residual's size before its log.
LOG_RESIDUAL_OFFSET = 0.3
# A change needs this many rows on each side, and this ratio of standard deviations.
SHORTEST_VARIANCE_SEGMENT = 16
OFFLINE_SD_RATIO = 1.5
# Residuals are judged against at least this share of the model's standard deviation.
LEAST_SD_SCALE = 0.5
# How often the interventions are sought again under the new variances.
VARIANCE_REFITS = 2

# A series in which more than this share of rows repeat the last value has no flatlines.
FLATLINE_MOST_TIES = 0.5
# A length that has come this many times is usual. A flatline is this many times as long, and has at
# least this many repeats.
FLATLINE_USUAL_RANK = 3
FLATLINE_LENGTH_RATIO = 2
SHORTEST_FLATLINE = 8
# Longer stretches get rarer as this power of their length.
FLATLINE_TAIL_POWER = 2.0

# ---- Offline: the tail of the residuals ----------------------------------------------------------

# The bins of the residuals' sizes, and the grid of the fit. The first index is the Gaussian's.
TAIL_BIN_EDGES = np.append(0, np.geomspace(0.8, 300, 48))
TAIL_INDICES = np.array([1e-3, 0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5])
TAIL_SCALES = np.geomspace(0.35, 2.5, 41)
ANOMALY_SHARES = np.array([1e-5, 3e-4, 1e-3, 3e-3, 0.01, 0.03])
# Anomalies are at least this large, and a bin's share of them falls as this power of its size.
SMALLEST_ANOMALY_SIZE = 3.5
ANOMALY_SIZE_POWER = 0.5
# What a heavy tail must gain over a Gaussian one.
HEAVY_TAIL_PENALTY = 2.5
# The third moment of the residuals below this size, less this many standard errors, and times this
# gain, is a lower bound on the tail index.
SKEW_BODY_SIZE = 4.5
SKEW_MARGIN = 2
SKEW_GAIN = 0.12
# A series is sparse if more than so many residuals exceed the spike size, while this share is below
# the still size. It is given this tail index.
SPARSE_FEWEST_SPIKES = 6
SPARSE_SPIKE_SIZE = 3
SPARSE_STILL_SHARE = 0.8
SPARSE_STILL_SIZE = 0.5
SPARSE_TAIL_INDEX = 0.04
# Beyond the size that this share of the rows reach, and at least this many, the chance of a size
# falls at least as this power. That size is taken to be at least so many standard deviations.
PROMINENT_SHARE = 0.02
FEWEST_PROMINENT_ROWS = 12
PROMINENCE_POWER = 3
LEAST_PROMINENT_SIZE = 2.0
# This gives back `THRESHOLD_MARGIN`, so that a t with 3 degrees of freedom has the stated rate.
PROMINENCE_CREDIT = 1.5

# ---- Offline: from interventions to events -------------------------------------------------------

# Interventions within this many rows are one event, to which each further one adds its evidence
# less this penalty.
SAME_EVENT_ROWS = 6
FURTHER_INTERVENTION_PENALTY = LEAST_INTERVENTION_GAIN / 2
# Clear breaks are one event within a fiftieth of the series, up to this many rows.
SAME_BREAK_DIVISOR = 50
SAME_BREAK_MOST_ROWS = 36
# A shift is placed within `SHIFT_ROW_QUANTILE (noise / size)^2` rows 19 times in 20. Channels'
# shifts are joined across that distance, up to this many rows.
SHIFT_ROW_QUANTILE = 11
SHIFT_ROW_MOST_UNCERTAINTY = 24
# Evidence within this of the threshold is a near miss.
OFFLINE_NEAR_MISS = 2
# A short series is allowed as many false events as one of this many rows, or of this many times its
# own length if that is less. On series of 100 rows, more lenience took the planted shifts that were
# found from 62% to 72%, at about the same number of false events.
SHORT_SERIES_ROWS = 4000
SHORT_SERIES_MOST_LENIENCE = 20

# ---- The kind of an event ------------------------------------------------------------------------

# A departure of more rows than this is an excursion.
LONGEST_OUTLIER = 3
# A change of slope or of level lasts if it ends at more than this share of its largest value.
LASTING_SLOPE_SHARE = 0.5
LASTING_LEVEL_SHARE = 0.4
# A lasting slope names the event if it would outgrow the change of level in this many rows.
SLOPE_HORIZON = 10
# An effect below this share of its peak counts as none.
NEGLIGIBLE_SHARE_OF_PEAK = 0.1

# A shock of a user's model is followed for this many rows. Its response has settled if, over the
# last so many, it moves by less than this share.
IMPULSE_RESPONSE_ROWS = 200
SETTLED_RESPONSE_ROWS = 20
SETTLED_RESPONSE_TOLERANCE = 1e-3
# It is a trend if it ends at this many times the most that it reached in its first half.
GROWING_RESPONSE_RATIO = 1.5

# The level jumps if one move within this reach, and the change in the median of this many rows,
# both exceed this many standard deviations.
JUMP_REACH = 3
JUMP_LEVEL_ROWS = 6
JUMP_SDS = 5.0

# ---- Score, alert and probability ----------------------------------------------------------------

# The mean square at which a row's surprise turns from linear to logarithmic.
SURPRISE_SCALE = 4
# A binary channel that flips says less than a measurement that moves, however rarely it flips.
BINARY_WEIGHT = 0.1
BINARY_LARGEST_SQUARE = 9.0
# Beside others, a channel that was constant in training has no scale to measure a move by. While it
# is off that value, it adds as much to the squared distance as a binary channel can.
LEFT_CONSTANT_SQUARE = BINARY_WEIGHT * BINARY_LARGEST_SQUARE
# The score's weights on the row's own surprise, on how abrupt it is, and on the `Surprises` in its
# recent average and its two lasting ones. They came from a search for average precision on half of
# each set, and are scaled so that an ordinary row scores about a quarter.
OWN_WEIGHT = 0.06
ABRUPT_WEIGHT = 0.15
RECENT_WEIGHTS = {"distance": 0.6, "deviation": 0.2, "innovation": 0.05, "error": 0.05}
LASTING_WEIGHTS = {
    "error": 0.3,
    "innovation": 0.25,
    "distance": 0.12,
    "own": 0.09,
    "deviation": 0.05,
}
# The row's own term and the recent average count only the surprise beyond this, as a CUSUM has an
# allowance. Ordinary noise then does not reorder the rows that the lasting averages have ranked.
SURPRISE_ALLOWANCE = 0.3
# A row is abrupt by as much as its error's surprise exceeds this, which is that of 4 standard
# deviations. Its deviation's surprise counts instead if it is less, by up to this much.
ABRUPT_SURPRISE = 1.6
IN_RANGE_DISCOUNT = 0.8
# Saved: the memories of those three averages. Made two-sided, they reach this many rows each way.
SCORE_MEMORIES = np.array([4.0, 22.0, 140.0])
TWO_SIDED_REACH = 256
# A row's surprise is remembered as at most this. The averages together count for at most the first
# limit, and this many times how abrupt the row is.
LARGEST_REMEMBERED_SURPRISE = 6
MEMORY_LIMIT = 0.7
MEMORY_LIMIT_GAIN = 3
# The weight of the shapes' surprise, and of all the rest in a series that has shapes.
SHAPE_WEIGHT = 0.8
WEIGHT_BESIDE_SHAPES = 0.2
# Online, a statistic is measured against its mean square plus that of white noise with this share
# of the innovation's standard deviation, which is taken to be at least this.
SCORE_SD_FLOOR = 0.1
SCORE_LEAST_SD = 0.1

# The rate of false events is itself an estimate, so the threshold keeps this margin of evidence.
THRESHOLD_MARGIN = 1.5
# The odds of `alert` are this power of the evidence: it rises slowly enough to rank strong alerts.
ALERT_POWER = 3
# The odds that an event is real are `(evidence / EVIDENCE_AT_EVEN_ODDS)^ODDS_POWER`. Both were
# fitted to simulated series, in both modes, with about one real event in 1,000 rows.
EVIDENCE_AT_EVEN_ODDS = 10.0
ODDS_POWER = 7
# Under the automatic model the evidence, which allows for a short history or a short series, was
# too high by this much in the same simulation.
ONLINE_EVIDENCE_EXCESS = 1.2
OFFLINE_EVIDENCE_EXCESS = 0.9
# An event lists the channels that have at least this share of the leading one's evidence.
LISTED_CHANNEL_SHARE = 0.2
