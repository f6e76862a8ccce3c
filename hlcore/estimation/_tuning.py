"""The constants of the searches, each with its reason. benchmarks/scoreboard.py varies them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchTuning:
    """Of the search over starts. Spreads and signs are in large changes: 1 on a log scale."""

    start_spread: float = 0.7  # of a start that was asked for, as guesses are often out twofold
    # Further starts take turns: whether around the best optimum or the given start, and how wide.
    turns: tuple[tuple[bool, float], ...] = (True, 1.4), (False, 1.4), (True, 2.5)
    # Signs of other optima: a standard error, and the way from the start.
    vague: float = 0.45
    far: float = 2.0
    # The starts that are made on a slight sign, on a strong one, and at most.
    few: int = 3
    several: int = 6
    most: int = 16
    agreeing: int = 2  # starts that reach the best optimum, after which it is trusted
    # Of the kernel, in about microseconds: for a search on a slight sign or with a trusted best,
    # for any, and for a rough fit that only starts SAEM.
    effort: float = 2e6
    most_effort: float = 5e6
    scouting_effort: float = 8e5
    losing: float = 0.1  # a rough fit ends once its decrement is this share of what it is behind
    close_race: float = 3.0  # in log-likelihood, within which two rough optima count as agreeing
    cautious_damping: float = 10.0  # makes a second attempt's first steps a tenth as long
    # An error term starts between this share of its residuals' spread and the whole of it. They
    # hold all the variation between subjects at first, and none after the rough h-likelihood fit.
    least_error_shares: tuple[float, float] = 0.05, 0.3
    overshoots: int = 4  # steps that were too long, and that correct Fisher's scoring


@dataclass(frozen=True)
class ModeTuning:
    """Of the steps to each subject's mode, and of the guard against a lesser one."""

    rounds: int = 3  # a moved subject shifts the others, which can uncover more; seldom twice
    suspicious_z: float = 3.5  # one subject in 4,000 gets there by chance
    suspicious_gap: float = 1 / 3  # between the Hessian and the information, relative to the latter
    restart_distance: float = 2.0  # in SDs of the random effect, which spans the likely values
    # A mode ten SDs out draws few starts, so the worst-fitted suspects get many wide ones, in SDs,
    # and then hops around the best of those.
    worst_subjects: int = 6  # in each thousand
    remote_starts: int = 128
    remote_spread: float = 2.0
    hops: int = 48
    hop_spread: float = 1.5
    rescues: int = 3  # shorter moves of a subject that a step has made infeasible
    crawl_patience: int = 8  # Gauss-Newton steps, before true Hessians may take over from a crawl


@dataclass(frozen=True)
class SamplerTuning:
    """Of SAEM."""

    burn_in: int = 4  # iterations from the modes, before the first step
    draws_in_step: int = 2  # while smoothing, as a draw alone costs far less than one with a step
    walks: int = 1  # random walks in each step, which cross where gradients do not
    wild: float = 50.0  # a score's square over its usual size, beyond which it is cut back
    window: int = 8  # iterations over which a drift is measured
    most_windows: int = 50  # twice what the hardest reference case takes
    peak_searches: int = 6  # one early, and one whenever exploring would end, until none finds more
    drift: float = 0.03  # log-likelihood gained in a window, below which it is quiet
    quiet_windows: int = 3  # in a row end the exploring, as noise can hide a slow climb for two
    gain: float = 0.6  # of a scoring step; 0.8 is unstable on the mpox lesions
    momentum: float = 0.5  # which speeds a climb along a ridge
    longest_step: float = 0.3  # on a log or logit scale
    cooling: int = 8  # iterations in which taus and error terms shrink only slowly
    ridge: float = 1.0  # as a unit prior on each step, so that a flat direction does not wander far
    # In large changes, or the model's own start if that is less. A tau's score vanishes with it, so
    # one that the rough fit made too small climbs far more slowly than one that is too large falls.
    least_tau: float = 0.4
    attempts: int = 2  # at exploring, where smoothing shows that it ended too soon
    smoothing: tuple[int, ...] = 24, 16, 24, 32  # iterations before each look at the noise
    # The Monte Carlo error, in standard errors, at which smoothing ends once a fit has cost the
    # effort below. With each such effort, what it settles for about doubles.
    quiet: float = 0.12
    doubling_effort: float = 2e6
    large_trial: int = 1000  # subjects, beyond which more of them make a fit no more lenient
    loglik_error: float = 0.1  # the aim of importance sampling, for up to 100 subjects
    importance_effort: float = 6e3  # for each subject, after which it ends all the same
    small_trial: int = 48  # subjects: fewer share the effort of so many, as too few draws bias it
    tolerance_error: float = 0.02  # that looser integration may cause in a subject's likelihood


@dataclass(frozen=True)
class PosteriorTuning:
    """Of the posterior's sampler. Lengths are in the units of its metric."""

    chains: int = 4  # which fill the lanes of AVX2 even for one subject
    rivalry: float = 5.0  # in log-likelihood: a lesser optimum within it gets a chain of its own
    start_spread: float = 2.0  # SDs, so that chains that agree have had to move
    tolerance_error: float = 0.05  # that looser integration may cause in the whole log density
    windows: tuple[int, ...] = 15, 20, 30, 60, 25  # iterations of the warm-up
    first_step: float = 0.3
    step_gain: float = 1.5  # the change in its log, for each unit of acceptance off its target
    acceptance: float = 0.78  # at 0.65 easy posteriors stick, and at 0.85 those with walls crawl
    jitter: tuple[float, float] = 0.6, 1.2  # factors on a step
    path_length: float = 1.25  # times the widest SD, which noise makes 1.3: a quarter turn in all
    most_steps: int = 64
    first_look: int = 200  # draws of each chain; fewer cannot show an R-hat of 1.01
    growth: tuple[float, float] = 0.12, 0.7  # of the draws, between two looks
    slow: float = 0.15  # the effective share of the draws, below which it is tuned again
    ridge_steps: int = 2  # of each subject in each iteration, from then on; 4 gain nothing more
    restarts: int = 2  # at which the draws so far count as warm-up, as the chains are still apart
    effort: float = 3.5e4  # of the kernel, for each iteration that is allowed


@dataclass(frozen=True)
class Tuning:
    search: SearchTuning = SearchTuning()
    modes: ModeTuning = ModeTuning()
    sampler: SamplerTuning = SamplerTuning()
    posterior: PosteriorTuning = PosteriorTuning()
