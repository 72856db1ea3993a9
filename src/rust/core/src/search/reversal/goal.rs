//! What counts as overturning a conclusion, and how far a refit is from that.

use crate::status::Status;

/// How far a refit must cross the line, so that the user's own still agrees.
#[derive(Debug, Clone, Copy)]
pub struct Margins {
    /// For the sign, in standard errors of the full fit.
    pub sign: f64,
    /// For a test, as a share of its critical value.
    pub test: f64,
}

impl Margins {
    /// For fitters that iterate, and may stop early.
    pub const ITERATED: Self = Self { sign: 1e-6, test: 1e-4 };
}

/// The conclusion to overturn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// The sign of the estimate.
    Sign,
    /// Whether its Wald test is significant.
    Significance,
    /// That it is not significant on the other side of 0.
    Opposite,
}

impl Change {
    /// Whether the conclusion is a test's, and so depends on a standard error.
    pub fn is_test(self) -> bool {
        self != Self::Sign
    }
}

/// What a refit says of the target.
#[derive(Debug, Clone, Copy)]
pub struct Outcome {
    /// The numbers mean something only if this is `Ok`.
    pub status: Status,
    /// The target's value.
    pub estimate: f64,
    /// Its standard error.
    pub std_error: f64,
    /// The critical value of its test.
    pub critical: f64,
}

impl Outcome {
    #[inline]
    pub(super) fn new(estimate: f64, std_error: f64, critical: f64) -> Self {
        let status = if estimate.is_finite() { Status::Ok } else { Status::OutOfRange };
        Self { status, estimate, std_error, critical }
    }

    pub(super) fn failed(status: Status) -> Self {
        Self { status, estimate: f64::NAN, std_error: f64::NAN, critical: f64::NAN }
    }
}

/// Why a set is not counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    /// The target has no estimate without it.
    NoEstimate(Status),
    /// It has no test.
    NoVariance,
    /// It was significant, and now is so on the other side of 0.
    Opposite,
    /// It is too near the line to say which side it is on.
    Borderline,
}

impl Skip {
    /// The name by which callers know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoEstimate(status) => status.name(),
            Self::NoVariance => "no_variance",
            Self::Opposite => "opposite",
            Self::Borderline => "borderline",
        }
    }

    /// Whether a user's own refit could show the conclusion overturned. No proof may pass over
    /// such a set.
    pub(super) fn leaves_doubt(self) -> bool {
        !matches!(self, Self::NoEstimate(Status::NotIdentified) | Self::NoVariance)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Holds,
    Reversed,
    Skipped(Skip),
}

/// One way to close in on the goal.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Criterion {
    /// The direction in which the estimate is pushed.
    pub push: f64,
    /// The distance is divided by this power of the standard error. So 0 follows the estimate, 1
    /// its t statistic, and 2 the score at the null value.
    pub power: i32,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Goal {
    pub change: Change,
    pub full: Outcome,
    /// The full fit's standard error, or failing that its estimate.
    pub scale: f64,
    pub margins: Margins,
    is_significant: bool,
}

impl Goal {
    pub fn new(change: Change, full: Outcome, margins: Margins) -> Self {
        let has_std_error = full.std_error > 0.0 && full.std_error.is_finite();
        let scale =
            if has_std_error { full.std_error } else { full.estimate.abs().max(f64::MIN_POSITIVE) };
        let is_significant = full.estimate.abs() > full.critical * full.std_error;
        Self { change, full, scale, margins, is_significant }
    }

    pub fn is_gain(self) -> bool {
        self.change == Change::Significance && !self.is_significant
    }

    /// The criteria of plain greedy deletion. Significance can be gained on either side.
    pub fn criteria(self) -> Vec<Criterion> {
        let sign = self.full.estimate.signum();
        let pushes = if self.is_gain() { vec![sign, -sign] } else { vec![-sign] };
        let power = i32::from(self.change.is_test());
        pushes.into_iter().map(|push| Criterion { push, power }).collect()
    }

    /// Where the line is, in critical values beyond 0 as the estimate is pushed.
    pub fn side(self) -> f64 {
        match self.change {
            Change::Sign => 0.0,
            Change::Significance if self.is_significant => -1.0,
            Change::Significance | Change::Opposite => 1.0,
        }
    }

    /// How far the estimate still has to be pushed.
    fn distance(self, outcome: Outcome, push: f64) -> f64 {
        let line = match self.change {
            Change::Sign => 0.0,
            _ => self.side() * outcome.critical * outcome.std_error,
        };
        line - push * outcome.estimate
    }

    /// How far the estimate is from the nearest line; below 0 once it is across.
    pub fn remaining(self, outcome: Outcome) -> f64 {
        let push = if self.is_gain() { outcome.estimate } else { -self.full.estimate };
        self.distance(outcome, push.signum())
    }

    pub fn margin(self, outcome: Outcome) -> f64 {
        match self.change {
            Change::Sign => self.margins.sign * self.scale,
            _ => self.margins.test * outcome.critical * outcome.std_error,
        }
    }

    /// What a search brings down, in standard errors. It is below 0 once the goal is reached.
    #[inline]
    pub fn gap(self, outcome: Outcome, criterion: Criterion) -> f64 {
        let distance = self.distance(outcome, criterion.push) + self.margin(outcome);
        match criterion.power {
            0 => distance / self.scale,
            1 => distance / outcome.std_error,
            _ => distance * self.scale / (outcome.std_error * outcome.std_error),
        }
    }

    pub fn verdict(self, outcome: Outcome) -> Verdict {
        if outcome.status != Status::Ok {
            return Verdict::Skipped(Skip::NoEstimate(outcome.status));
        }
        let (remaining, margin) = (self.remaining(outcome), self.margin(outcome));
        let threshold = outcome.critical * outcome.std_error;
        if self.change.is_test() && !(threshold > 0.0 && threshold.is_finite()) {
            Verdict::Skipped(Skip::NoVariance)
        } else if remaining > margin {
            Verdict::Holds
        } else if remaining >= -margin {
            Verdict::Skipped(Skip::Borderline)
        } else if self.side() < 0.0 && outcome.estimate.abs() >= threshold - margin {
            Verdict::Skipped(Skip::Opposite)
        } else {
            Verdict::Reversed
        }
    }
}
