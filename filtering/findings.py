"""The reasons to doubt a filter's estimate, and to refuse a row. Kernels raise them as flags."""

from ..engine.findings import Kind

# An innovation of this many sd is named in a warning.
OUTLIER = 6
# A filter has lost track when this many readings of one sensor in a row are this many sd off. A fault that is over
# sooner counts as outliers.
STRAY_READINGS, STRAY = 10, 4
# A reading that narrows a variance this much leaves fewer than three digits of the new sd, in double and in single
# precision.
MOST_SHARPENING = 1e26, 1e9
# A Gaussian of the mixture gets this many rounds of splits at one time.
MOST_SPLITS = 24
# Below the first bend one Gaussian will do. Above the second it seldom does. Between them, a second opinion tells.
SLIGHT_BEND, STRONG_BEND = 0.15, 0.75

MIXTURE_REMEDY = "Use the mixture filter (MixtureFilter, or --method mixture)."
MODEL_REMEDY = "Check the model, the unit of time and the prior; raise the noise or fit it; widen any gate."
FITTED_REMEDY = "Check the model, the unit of time and the prior; add a noise that is missing; widen any gate."


class Doubt(Kind):
    """What a row may have got wrong. Exported C has the bits of those in `SUMMARIES`, and one more for all others."""

    SKIPPED = (
        "Sensor {name!r}: skipped {count} readings that were beyond its gate or impossible, at the times {times}. "
        "If they are sound, widen the gate or sd."
    )
    OUTLIER = (
        f"Sensor {{name!r}} was more than {OUTLIER} sd from its prediction at the times {{times}}. "
        "The readings were used. If they are faults, give it a gate."
    )
    LOST = (
        f"The filter lost track by time {{time:.12g}}: sensor {{name!r}} was over {STRAY} sd from its prediction "
        f"{STRAY_READINGS} times in a row. {{outcome}}. Do not trust the estimate or its bands there. {{remedy}}"
    )
    COLLAPSED = (
        "The cloud collapsed at the times {times} (rows {rows}), so the estimate and the log-likelihood are noisy. "
        "At worst {ess:.1f} of {particles} particles counted, at time {time:.12g}, where sensor {name!r} read "
        "{surprise:.3g} sd from its prediction. The readings were used. {remedy} "
        "For outliers, give the sensor a gate or dof."
    )
    EXACT = (
        "Sensor {name!r} has an sd of {sd:.3g} at the times {times}, and its readings were used. "
        "If that accuracy stands for no reading, blank them."
    )
    BENT = (
        "One Gaussian may not do {when}, where the model or a sensor bends strongly across the belief. "
        f"{{check}}. {MIXTURE_REMEDY}"
    )
    UNWRAPPED = (
        "Sensor {name!r} reads an angle near the half turn at which arctan2 jumps, at the times {times}. "
        "Give it wrap, such as 2 pi or 360, or the filter takes the two sides to be a whole turn apart."
    )
    CONFLICT = (
        "The readings at the times {times} were far from what the others of their row imply. "
        "They were used. If some are faults, give those sensors a gate."
    )
    NOT_GAUSSIAN = (
        "One Gaussian will not do: from time {first:.12g} to {last:.12g}, its estimate of {name!r} differs from the "
        "mixture filter's by {rms:.2f} sd rms. At time {time:.12g} its mean is {shift:.2g} sd off, and its sd is "
        f"{{ratio:.2g}} times the mixture's. {MIXTURE_REMEDY}"
    )
    ROUND_OFF = (
        f"At the times {{times}} a reading was over {MOST_SHARPENING[0] ** 0.5:.0e} times as precise as its "
        "prediction, so round-off has spoilt the covariance. Narrow the prior."
    )
    UNSTABLE = "{message}"
    UNSEEN_SWITCH = "Before the times {times}: {message}"
    UNSPLIT = (
        "Before the times {times}, some Gaussians were still bent after {rounds} rounds of splits, so the estimate "
        "may be biased there. Narrow the prior, or use a larger bend or a particle filter."
    )
    UNSMOOTHED = (
        "{count} of {rows} rows keep their filtered estimate, because too few of their particles outlived the next "
        "reading. Use more particles, or smooth with a Gaussian filter."
    )
    # A filter's state counts the rest, so they are about all rows since the prior.
    SLIDING = (
        "{count} steps missed the tolerance, where the state kept crossing a switch in the drift. "
        "Smooth the switch, such as sign(v) to tanh(v / 0.001), or give a step."
    )
    FORCED = "The particles' steps: {message}"
    FAILED = (
        "{count} times a particle or its likelihood stopped being finite, and it lost its weight. "
        "Give bounds to a state under a root or a logarithm, or shorten a step that you gave."
    )
    EASED = (
        "On {count} of {rows} rows the particles were too few for a bend of {bend:.2g}, so their Gaussians stayed "
        "wider, as in an unscented filter. Use more particles if the shape of the belief matters, or a larger bend."
    )


# A doubt in a few words, for exported C and for the updates that raise it again and again.
SUMMARIES = {
    Doubt.SKIPPED: "a reading was beyond its gate or impossible, and was skipped",
    Doubt.OUTLIER: f"a reading was over {OUTLIER} sd from its prediction, and was used",
    Doubt.LOST: f"a sensor was over {STRAY} sd off {STRAY_READINGS} times in a row: do not trust the estimate",
    Doubt.COLLAPSED: "the estimate rests on under 1% of the particles",
    Doubt.BENT: "the model or a sensor bends strongly across the belief, so one Gaussian may not do",
    Doubt.UNWRAPPED: "a sensor without wrap read an angle near the jump of arctan2",
}
INACCURATE = "a step was too long, readings disagreed, or digits or particles were lost"


class Misfit(Kind):
    """What a whole log shows of a sensor."""

    SILENT = "Sensor {name!r} has no readings: its column {column!r} is blank throughout."
    STALE = (
        "Sensor {name!r} looks stale: {share:.0%} of its values repeat the one before. If the logger only copies the "
        'last reading, set repeats = "skip", or each copy counts as new.'
    )
    WRONG_SIZE = (
        "Sensor {name!r}: the innovations have an rms of {rms:.3g} sd, not 1, so the bands are too {effect} the "
        "sensor's sd or the model's noise, or {remedy}."
    )
    NOT_WHITE = (
        "Sensor {name!r}: the innovations are not white (lag-one correlation {lag_one:.2f}, p = {p:.1g}). {remedy}"
    )


class Refusal(Kind):
    """Why a row cannot be taken."""

    NOT_A_NUMBER = "The time, a reading or an input of the row at time {time:.12g} is not finite. Give finite numbers."
    BACKWARDS = (
        "The time {time:.12g} is before {start:.12g}, where the filter or its prior stands. "
        "Give rows in order of time, and no earlier than the prior's start."
    )
    NO_INPUT = "The first update needs a value for each of the inputs {inputs}."
    NOT_A_COUNT = (
        "Sensor {name!r} counts, but reads {reading:.12g} at time {time:.12g}. "
        "Give whole numbers from zero up, or use a Gaussian sensor."
    )
    EMPTY_INTEGRAL = (
        "Sensor {name!r} reads an integral twice at time {time:.12g}, so the second one spans no time. "
        "Add the two up, or correct the time."
    )
